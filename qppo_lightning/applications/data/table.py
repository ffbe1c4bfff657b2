"""The one reader of price and sales files."""

from __future__ import annotations

import dataclasses
import datetime
import functools
import json
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from qppo_lightning.applications.data.findings import Finding
from qppo_lightning.applications.data.labels import label
from qppo_lightning.applications.data.one_file import read_file
from qppo_lightning.applications.data.parsing.keys import select
from qppo_lightning.applications.data.prices.alignment import (
    SPLIT_JUMP,
    align,
    align_ragged,
    describe_jumps,
)
from qppo_lightning.applications.data.prices.splits import with_splits
from qppo_lightning.applications.data.reading import naming, reading, report
from qppo_lightning.applications.data.sales.demand import clean_demand
from qppo_lightning.config.environments import DataConfig, ReadOptions
from qppo_lightning.errors import InputError
from qppo_lightning.io.text import find_name, list_files

_SHORT, _WHOLE_PERIOD = 60, 0.75
_PERIODS = {1: "days", 7: "weeks", 14: "fortnights", 30: "months", 91: "quarters", 365: "years"}
Files = str | os.PathLike[str] | Sequence[str]


@dataclass
class Table:
    values: pd.DataFrame
    """Oldest first and complete. The index holds dates, or row numbers if the file has none."""
    kind: str
    warnings: list[str]
    source: str = "the table"
    unit: str = "prices"
    """What a market's file held. Both `returns` and `percent` are fractions in `values`."""
    filled: pd.DataFrame | None = None
    """Which cells the file did not give: a market's gaps, or sales that are unknown."""
    keys: tuple[str, ...] = ()
    """The headers of the columns whose values make the names of sales series."""
    answers: str = "{}"
    """What settled the doubts on its files, as JSON. It holds for later files of their form."""
    fitted: str = "{}"
    """What a simulator has fitted on it, as JSON. A run keeps that, and need not fit again."""

    @property
    def holds_returns(self) -> bool:
        return self.unit != "prices"

    @property
    def prices(self) -> pd.DataFrame:
        """A market's prices. Returns are compounded."""
        return (1 + self.values).cumprod() if self.holds_returns else self.values

    @property
    def returns(self) -> pd.DataFrame:
        """A market's returns, with NaN where a price or the one before it is missing."""
        return self.values if self.holds_returns else self.values.pct_change(fill_method=None)

    @functools.cached_property
    def frequency(self) -> str | None:
        """The usual time between rows, in words."""
        if not self.is_dated or len(self.values) < 2:
            return None
        days = self.values.index.to_series().diff().dt.days.median()
        # Daily rows may skip weekends, so a day reaches further.
        nearest = min(_PERIODS, key=lambda p: abs(math.log(p / max(days, 1))) - (p == 1) / 2)
        return _PERIODS[nearest]

    def with_columns(self, names: dict[str, str]) -> Table:
        """The same table with only these series, in this order and under their new names."""
        values = self.values[list(names)].rename(columns=names)
        filled = None if self.filled is None else self.filled[list(names)].rename(columns=names)
        return dataclasses.replace(self, values=values, filled=filled)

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
            **({"values": "returns"} if self.holds_returns else {}),
            "rows": rows,
            "columns": list(self.values),
            "first_date": self.date(0),
            "last_date": self.date(-1),
            "first": self.values.iloc[0].to_dict(),
            "last": self.values.iloc[-1].to_dict(),
            "warnings": [*filter(None, self.warnings), *([short] if rows < _SHORT else [])],
        }

    def first_held_out(self, split: float | int | datetime.date) -> int:
        """The row at which the held-out share, or the held-out dates, begin."""
        if isinstance(split, int):
            return max(len(self.values) - split, 0)
        if isinstance(split, float):
            return len(self.values) - round(split * len(self.values))
        if not self.is_dated:
            raise InputError("env.holdout is a date, but the file has no dates. Give a share.")
        return int(self.values.index.searchsorted(pd.Timestamp(split)))


def read_table(
    path: Files,
    kind: str | None = None,
    options: ReadOptions | None = None,
    ragged: bool = False,
    apart: Sequence[str] = (),
) -> Table:
    """Read `prices` or `demand`; with no kind, the headers decide.

    A list of files, or a folder, is a market with an asset in each file. A `ragged` market keeps
    all dates, with NaN before an asset's first value, after its last and in long gaps. The
    columns `apart` are read for another purpose.
    """
    options, notes, files = options or ReadOptions(), list[str](), list_files(path)
    source = str(path) if isinstance(path, str | os.PathLike) else ", ".join(map(str, path))
    with reading("env." * isinstance(options, DataConfig)) as asked, naming(source):
        if not files:
            raise InputError("no file is given.")
        alone = isinstance(path, str | os.PathLike) and files == [Path(path).expanduser()]
        if alone or (kind == "demand" and len(files) == 1):
            holds, found = read_file(files[0], kind, options, notes, apart=apart)
        elif kind == "demand":
            raise InputError("sales must lie in one file. Join the files first.")
        else:
            holds, found = _read_assets(files, options, notes)
        if isinstance(found, pd.DataFrame):
            keys = tuple(found.attrs.pop("keys", ()))
            values, unknown = clean_demand(found, options, notes)
            table = Table(values, "demand", notes, source, filled=unknown, keys=keys)
        else:
            if holds == "prices":
                found = with_splits(found, options.adjust_splits, notes)
            values, filled = (align_ragged if ragged else align)(found, holds, notes)
            table = Table(values, "prices", notes, source, holds, filled)
            notes += describe_jumps(table.prices, SPLIT_JUMP)
    notes += _unfinished_period(table)
    table.answers = json.dumps(asked.answers)
    return table


def _unfinished_period(table: Table) -> list[Finding]:
    """An export of weeks or months may end with a row for today."""
    if table.frequency in (None, "days") or len(table.values) < 4:
        return []
    steps = table.values.index.to_series().diff().dt.days
    if (days := steps.iloc[-1]) >= _WHOLE_PERIOD * steps.median():
        return []
    text = (
        f"The rows are {table.frequency}, but the last, of {table.date(-1)}, comes only {days:g} "
        "days after the one before. Its period may not be over."
    )
    return [Finding(text, doubtful=table.kind == "demand")]


def _read_assets(
    files: list[Path], options: ReadOptions, notes: list[str]
) -> tuple[str, dict[str, pd.Series]]:
    """A file with one series gives it its name. `columns` may name assets, and one field."""
    stems = [
        re.sub(r"(\.(csv|tsv|txt|xlsx?|parquet|gz|zip))+$", "", f.name, flags=re.I) for f in files
    ]
    if len({file.name for file in files}) < len(files):
        raise InputError("two files have the same name. Rename one.")
    assets = [name for name in options.columns or [] if find_name(name, stems)]
    fields = [name for name in options.columns or [] if name not in assets]
    columns, kinds = {}, set()
    for index in select(stems, assets):
        own: list[str] = []
        with naming(files[index].name):
            each = dataclasses.replace(options, columns=fields or None)
            holds, found = read_file(files[index], "prices", each, own)
        notes += [f"{files[index].name}: {note}" for note in own]
        kinds.add(holds == "prices")
        for name, values in found.items():
            if (name := stems[index] if len(found) == 1 else name) in columns:
                raise InputError(f"two files hold {name}. Leave one out.")
            columns[name] = values
    if len(kinds) > 1:
        raise InputError("some files hold prices and others returns. Give one kind.")
    return holds, columns


def read_reported(path: Files, kind: str, options: ReadOptions, ragged: bool = False) -> Table:
    """Read a file, and warn of all that the reader has to say about it."""
    table = read_table(path, kind, options, ragged)
    report(table.source, table.warnings)
    return table


def read_prices(config: DataConfig) -> Table:
    return read_reported(config.file or [], "prices", config)


def read_demand(config: DataConfig) -> Table:
    return read_reported(config.file or [], "demand", config)
