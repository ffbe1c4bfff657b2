"""The errors and the warning that this package raises on purpose."""

import difflib
import warnings
from collections.abc import Iterable


class QppoError(Exception):
    """An error whose message says all that a user needs; the CLI prints no traceback."""

    exit_status = 1


class InputError(QppoError, ValueError):
    """A key, value or file that cannot be used."""

    exit_status = 2


class UnsuitedError(InputError):
    """An algorithm that cannot serve the spaces, the network or the limits of a run."""


class HeldBackError(QppoError):
    """A sheet was written, but with figures that are only proposed."""

    exit_status = 3


class RunError(QppoError, RuntimeError):
    """A run that started and could not finish."""


class NonFiniteError(RunError):
    """A NaN or infinite reward, observation or loss."""


class RunInterrupted(RunError):
    """A run that stopped on a signal, after saving."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.exit_status = 128 + signal_number


class QppoWarning(UserWarning):
    """Something that the user should know, though the work goes on."""


def warn(message: str) -> None:
    warnings.warn(message, QppoWarning, stacklevel=3)


def suggest(word: str, known: Iterable[str]) -> str:
    """The sentence that follows an unknown name: its nearest match, or else all choices."""
    names = sorted(known)
    nearest = difflib.get_close_matches(word, names, n=1, cutoff=0.6)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from: {', '.join(names)}."
