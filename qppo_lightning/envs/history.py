"""What the environments built on a user's file share: the split, and the draws from each side."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from qppo_lightning.data.table import Table
from qppo_lightning.errors import InputError


@dataclass
class Split:
    """A table's `rows` train, and all later ones are held out."""

    table: Table
    rows: range
    horizon: int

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

    def describe(self) -> dict[str, Any]:
        rows = len(self.table.values) - self.start
        independent = rows // self.horizon
        first, last = self.table.date(self.start), self.table.date(-1)
        span = f" from {first} to {last}" if first else ""
        facts = {
            "first_date": first,
            "last_date": last,
            "rows": rows,
            "windows": self.windows,
            "independent_windows": independent,
            "note": f"Held out: {rows:,} rows{span}. The figures rest on only {independent:,} "
            f"independent window{'s' * (independent != 1)} of {self.horizon} steps.",
        }
        return {"holdout": facts}


def bootstrap_rows(
    rows: int, shape: tuple[int, int], block: int, generator: torch.Generator, season: int = 1
) -> Tensor:
    """Row numbers of a circular block bootstrap, shape [steps, paths].

    A path starts anywhere in the season and keeps its place in it. `rows` and `block` are
    multiples of `season`.
    """
    steps, paths = shape
    options: dict[str, Any] = {"generator": generator, "device": generator.device}
    offset = torch.randint(block, (paths,), **options)
    position = torch.arange(steps, device=generator.device)[:, None] + offset
    starts = season * torch.randint(
        rows // season, (math.ceil(steps / block) + 1, paths), **options
    )
    return (starts.gather(0, position // block) + position % block) % rows


def window_rows(windows: int, shape: tuple[int, int], generator: torch.Generator) -> Tensor:
    """Row numbers of real, unbroken windows, spread evenly over all starts. [steps, paths]"""
    steps, paths = shape
    offset = torch.rand((), generator=generator, device=generator.device, dtype=torch.float64)
    starts = (torch.arange(paths, device=generator.device) + offset) * windows / paths
    return starts.long().clamp(max=windows - 1) + torch.arange(steps, device=starts.device)[:, None]
