"""A table's rows that train, and those that are held out."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import pandas as pd

from qppo_lightning.applications.data.latest import check_frequency
from qppo_lightning.applications.data.table import Table
from qppo_lightning.errors import InputError, warn

_STRETCH = 10  # undated rows count as seen if this many in a row were


@dataclass
class Split:
    """A table's `rows` train, and all later ones are held out."""

    table: Table
    rows: range
    horizon: int
    trained_on: Split | None = None
    """In a stress test, the split that the policy was trained on."""

    @property
    def start(self) -> int:
        """The first held-out row."""
        return self.rows.stop

    def check(self, least: int) -> None:
        """Refuse fewer than `least` training rows, or held-out rows that fill no episode."""
        if len(self.rows) < least or self.windows < 1:
            total = len(self.table.values)
            raise InputError(
                f"{self.table.source}: the history is too short. Its {total} rows leave "
                f"{len(self.rows)} to train on ({least} are needed) and {total - self.start} held "
                f"out (env.horizon needs {self.horizon}). Give more data, or change env.holdout "
                "or env.horizon."
            )

    @property
    def windows(self) -> int:
        return len(self.table.values) - self.start - self.horizon + 1

    def trained_rows(self) -> int:
        """How many of the tested rows the policy has seen: by their dates, or else by value."""
        if self.trained_on is None:
            return 0
        seen, tested = self.trained_on.training, self.table.values.iloc[self.start :]
        if self.table.is_dated and self.trained_on.table.is_dated:
            return int(((tested.index >= seen.index[0]) & (tested.index <= seen.index[-1])).sum())
        known, rows = set(_stretches(seen)), set[int]()
        for first, stretch in enumerate(_stretches(tested)):
            rows.update(range(first, first + _STRETCH) if stretch in known else ())
        return len(rows)

    @property
    def training(self) -> pd.DataFrame:
        """The rows that train."""
        return self.table.values.iloc[self.rows.start : self.rows.stop]

    def against(self, trained: Split) -> Split:
        """This split as a stress test of a policy. Rows that are no test come with a warning."""
        check_frequency(self.table, trained.table)
        split = dataclasses.replace(self, trained_on=trained)
        if split.trained_rows():
            warn(split.describe()["holdout"]["note"])
        return split

    def describe(self) -> dict[str, Any]:
        """The facts of the held-out rows, and of the data that the policy was trained on."""
        rows = len(self.table.values) - self.start
        independent = rows // self.horizon
        first, last = self.table.date(self.start), self.table.date(-1)
        span = f" from {first} to {last}" if first else ""
        seen, trained = self.trained_rows(), self.trained_on or self
        opening = f"Held out: {rows:,} rows{span}."
        if seen:
            opening = f"Not a fair test: {seen:,} of the {rows:,} rows{span} were trained on."
        facts = {
            "first_date": first,
            "last_date": last,
            "rows": rows,
            "trained_rows": seen,
            "windows": self.windows,
            "independent_windows": independent,
            "note": f"{opening} The figures rest on only {independent:,} "
            f"independent window{'s' * (independent != 1)} of {self.horizon} steps.",
        }
        data = {
            "frequency": trained.table.frequency,
            "names": list(trained.training),
            "first_date": trained.table.date(trained.rows.start),
            "last_date": trained.table.date(trained.start - 1),
            "low": trained.training.min().tolist(),
            "high": trained.training.max().tolist(),
        }
        return {"holdout": facts, "data": data}


def _stretches(values: pd.DataFrame) -> list[tuple[float, ...]]:
    totals = values.sum(axis=1).round(6).tolist()
    return [tuple(totals[i : i + _STRETCH]) for i in range(len(totals) - _STRETCH + 1)]
