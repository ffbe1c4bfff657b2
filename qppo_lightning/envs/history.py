"""What the environments built on a user's file share: the split, and the draws from each side."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from qppo_lightning.config.environments import HistoryConfig
from qppo_lightning.data.table import Table, read_table
from qppo_lightning.errors import InputError, QppoWarning


def read_reported(path: str, kind: str, options: Any) -> Table:
    """Read a file, and pass on all that the reader has to say about it."""
    table = read_table(Path(path), kind, options)
    for note in table.warnings:
        warnings.warn(f"{Path(path).name}: {note}", QppoWarning, stacklevel=2)
    return table


@dataclass
class Split:
    """Rows before `start` train. The rest are held out."""

    table: Table
    start: int
    horizon: int

    @classmethod
    def of(cls, table: Table, config: HistoryConfig, horizon: int, least: int) -> Split:
        start, rows = table.first_held_out(config.split()), len(table.values)
        if start < least or rows - start < horizon:
            raise InputError(
                f"{config.file}: the history is too short. Its {rows} rows leave {start} to train "
                f"on ({least} are needed) and {rows - start} held out (env.horizon needs "
                f"{horizon}). Give more data, or change env.holdout or env.horizon."
            )
        return cls(table, start, horizon)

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
