"""The package's one error and one warning."""

import contextlib
import warnings
from collections.abc import Iterable
from inspect import currentframe
from pathlib import Path

_OURS = (str(Path(__file__).parent), contextlib.__file__)  # It wraps the entry points.


class CalibrationError(ValueError):
    """A model, data set or argument that cannot be calibrated. The message names the remedy."""


class CalibrationWarning(UserWarning):
    """A result that needs a second look. The message says why and what to do."""


def warn(message: str) -> None:
    """Issue a `CalibrationWarning` that points at the user's own line."""
    frame, level = currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CalibrationWarning, stacklevel=level)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote names for a message, shortening a long list."""
    quoted = [f"'{name}'" for name in dict.fromkeys(names)]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest
