"""What the package raises and warns with."""


class InputError(ValueError):
    """A mistake in the user's files or options. The message names the cause and, where there is one, the cure."""


class FitWarning(UserWarning):
    """The fit went ahead, but not quite as asked."""
