"""Where a guess could change an order or a trade, the reader asks."""

from qppo_lightning.applications.data.reading import current
from qppo_lightning.errors import InputError


def ask(question: str, settings: str) -> None:
    """Stop, and name the `settings` that answer. A run's own file is read as in its training."""
    if not current().is_settled:
        key = settings.partition("=")[0]
        raise InputError(f"it is ambiguous {question}. Set {settings} (env.{key} in training).")
