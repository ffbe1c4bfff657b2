"""Where a guess could change an order or a trade, the reader asks."""

from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.errors import InputError


def ask(question: str, settings: str, guessed: str, options: ReadOptions, notes: list[str]) -> None:
    """Stop, and name the `settings` that answer. Under `guess`, note what is `guessed` instead."""
    key = settings.partition("=")[0]
    if not options.guess:
        raise InputError(f"it is ambiguous {question}. Set {settings} (env.{key} in training).")
    notes.append(f"It is ambiguous {question}. The guess is {guessed}; `{key}` overrides.")
