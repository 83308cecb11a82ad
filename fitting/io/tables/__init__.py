"""Text: one parser for every table, and what each kind of table means."""
