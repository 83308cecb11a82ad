"""Output folders: writing them whole or not at all, and reading them back."""
