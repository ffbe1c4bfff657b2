"""Rows of a table, named for a message."""

from collections.abc import Iterable

import pandas as pd


def label(row: object) -> str:
    return f"{row:%Y-%m-%d}" if isinstance(row, pd.Timestamp) else f"row {row}"


def labels(rows: pd.Index, most: int = 5) -> str:
    more = f" and {len(rows) - most:,} more" if len(rows) > most else ""
    return ", ".join(map(label, rows[:most])) + more


def listing(names: Iterable[str], most: int = 10) -> str:
    """Names of series for a message."""
    every = list(names)
    more = f" and {len(every) - most:,} more" if len(every) > most else ""
    return ", ".join(every[:most]) + more
