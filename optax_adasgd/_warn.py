"""Warnings that point at the caller's own line."""

import inspect
import warnings


def warn(message: str) -> None:
    """A UserWarning, from the frame that called into this package."""
    level = 1
    frame = inspect.currentframe()
    outermost = 1
    while frame is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
            outermost = level
        level += 1
        frame = frame.f_back
    warnings.warn(message, stacklevel=outermost + 1)
