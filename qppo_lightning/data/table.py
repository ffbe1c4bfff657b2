"""The one reader of price and sales files."""

from __future__ import annotations

import datetime
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from qppo_lightning.config.environments import READ_KEYS, ReadOptions
from qppo_lightning.config.typed import build
from qppo_lightning.data.cells import read_grid
from qppo_lightning.data.demand import clean_demand
from qppo_lightning.data.labels import label
from qppo_lightning.data.layout import find_layout
from qppo_lightning.data.prices import clean_prices
from qppo_lightning.data.series import guess_kind, read_series
from qppo_lightning.errors import InputError, QppoWarning, suggest

_CLEANERS = {"prices": clean_prices, "demand": clean_demand}
_SHORT = 60


@dataclass
class Table:
    values: pd.DataFrame
    """Oldest first and complete. The index holds dates, or row numbers if the file has none."""
    kind: str
    warnings: list[str]
    source: str = "the table"

    @property
    def is_dated(self) -> bool:
        return isinstance(self.values.index, pd.DatetimeIndex)

    def date(self, row: int) -> str | None:
        return label(self.values.index[row]) if self.is_dated else None

    def summary(self) -> dict[str, Any]:
        """What `qppo inspect` prints."""
        rows = len(self.values)
        short = f"With only {rows} rows, this history is too short to train on by default."
        return {
            "kind": self.kind,
            "rows": rows,
            "columns": list(self.values),
            "first_date": self.date(0),
            "last_date": self.date(-1),
            "first": self.values.iloc[0].to_dict(),
            "last": self.values.iloc[-1].to_dict(),
            "warnings": [*self.warnings, *([short] if rows < _SHORT else [])],
        }

    def first_held_out(self, split: float | datetime.date) -> int:
        """The row at which the held-out share, or the held-out dates, begin."""
        if isinstance(split, float):
            return len(self.values) - round(split * len(self.values))
        if not self.is_dated:
            raise InputError("env.holdout is a date, but the file has no dates. Give a share.")
        return int(self.values.index.searchsorted(pd.Timestamp(split)))


def read_table(path: Path, kind: str | None = None, options: ReadOptions | None = None) -> Table:
    """Read `prices` or `demand`; with no kind, the headers decide."""
    if kind is not None and kind not in _CLEANERS:
        raise InputError(f"kind cannot be {kind!r}. {suggest(kind, _CLEANERS)}")
    options, notes = options or ReadOptions(), list[str]()
    grid = read_grid(path.expanduser(), options, notes)
    try:
        layout = find_layout(grid.cells, options, notes)
        kind = kind or guess_kind(layout)
        series = read_series(layout, kind, options, grid.separator, notes)
        if layout.dates is None:
            notes.append("There is no date column, so the rows are taken as oldest first.")
        return Table(_CLEANERS[kind](series, layout.dates, notes), kind, notes, str(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_reported(path: str, kind: str, options: ReadOptions) -> Table:
    """Read a file, and warn of all that the reader has to say about it."""
    table = read_table(Path(path), kind, options)
    for note in table.warnings:
        warnings.warn(f"{Path(path).name}: {note}", QppoWarning, stacklevel=2)
    return table


def read_latest(given: dict[str, Any], key: str, kind: str, rows: int, trained: object) -> Table:
    """The file that `qppo act` was given under `key`, with the columns that were `trained` on."""
    if key not in given:
        raise InputError(f"qppo act needs {key}=FILE, with at least the last {rows} rows.")
    chosen = {name: given[name] for name in READ_KEYS if name in given}
    options = build(ReadOptions, {"columns": getattr(trained, "columns", None), **chosen})
    table = read_reported(str(given[key]), kind, options)
    if len(table.values) < rows:
        raise InputError(
            f"{given[key]} has {len(table.values)} rows. The policy needs the last {rows}."
        )
    return table
