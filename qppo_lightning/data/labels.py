"""Rows of a table, named for a message."""

from __future__ import annotations

import pandas as pd


def label(row: object) -> str:
    return f"{row:%Y-%m-%d}" if isinstance(row, pd.Timestamp) else f"row {row}"


def labels(rows: pd.Index, most: int = 5) -> str:
    more = f" and {len(rows) - most:,} more" if len(rows) > most else ""
    return ", ".join(map(label, rows[:most])) + more
