"""The two kinds of error that a caller needs to tell apart."""


class SlicdError(Exception):
    """Something failed while working. The command line exits with status 1."""


class InputError(SlicdError):
    """Bad usage, configuration or input. The command line exits with status 2."""
