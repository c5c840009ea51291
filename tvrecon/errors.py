"""The exceptions and warnings that tvrecon raises on purpose."""


class TVReconError(Exception):
    """Base of every error whose message names a cause and a cure."""


class InputError(TVReconError, ValueError):
    """An argument, file or config cannot be used as given."""


class UnsupportedError(InputError):
    """The input is valid, but tvrecon has no method for it."""


class ConvergenceWarning(UserWarning):
    """The iteration limit was reached before the requested accuracy."""
