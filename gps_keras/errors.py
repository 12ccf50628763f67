"""Errors that a user can act on."""


class InputError(ValueError):
    """Bad data or settings. The message names the cause and the remedy.

    Commands print it without a traceback and exit with status 2.
    """
