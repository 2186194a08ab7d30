"""Errors beyond the built-in ones. Each is a ValueError."""


class LimitError(ValueError):
    """The request is valid, but cannot be answered within the accuracy contract, or in reasonable time and memory."""


class NoLongRunError(LimitError):
    """Under its dispatch rule, a system has no law of age: it stalls, starves a source, or sends for ever."""


class PathError(OSError, ValueError):
    """A file that cannot be read or written."""


class PathExistsError(FileExistsError, PathError):
    """A file that would be overwritten."""
