"""The two failures that a user sees as one message instead of a traceback."""


class InputError(ValueError):
    """A file or an argument is wrong. The message names it, the cause and the mend."""


class RunError(RuntimeError):
    """The input was sound but the work failed: a peer never came, or nothing stabilises."""
