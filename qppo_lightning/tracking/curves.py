"""Learning curves: a row of `metrics.csv`, and of the logger, for each window of episodes."""

from __future__ import annotations

import csv
import os
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from qppo_lightning.errors import InputError
from qppo_lightning.risk import cvar, quantile
from qppo_lightning.tracking.validation import Validation

_ROWS = 200
_SMALLEST_WINDOW, _LARGEST_WINDOW = 200, 10_000
_DIAGNOSTICS = ("ratio", "clip_fraction", "approx_kl", "entropy", "loss", "lr")


class Curves(Callback):
    """A window is a 200th of the budget, which keeps W&B far below its rate limit."""

    def __init__(self, path: Path, validation: Validation) -> None:
        self.path = path
        self.validation = validation
        self.latest: dict[str, float] = {}
        self._window: list[torch.Tensor] = []
        self._count = 0
        self._size = 0

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        """Drop the rows after the checkpoint: they will be written again."""
        self.path.touch()
        if self.path.stat().st_size < self._size:
            raise InputError(f"{self.path} has lost rows since the checkpoint. Restore the file.")
        os.truncate(self.path, self._size)

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, *_: Any) -> None:
        self._window.append(outputs["returns"].to("cpu", copy=True))
        self._count += len(outputs["returns"])
        task, progress = module.task, module.progress
        wanted = min(max(task.episodes // _ROWS, _SMALLEST_WINDOW), _LARGEST_WINDOW)
        validated = self.validation.fresh
        if self._count < wanted and not validated:
            return
        # A validation ends a window early; its row then reaches back into the one before.
        returns = torch.cat(self._window)[-max(self._count, wanted) :]
        self._window, self._count = [returns], 0
        row = {
            "episodes": progress.episodes,
            "steps": progress.env_steps,
            "train/quantile": float(quantile(returns, task.alpha)),
            "train/mean": float(returns.mean()),
            "train/cvar": float(cvar(returns, task.alpha)),
        }
        for key, value in outputs["metrics"].items():
            row[f"{'diagnostics' if key in _DIAGNOSTICS else 'train'}/{key}"] = value
        row.update(
            {f"validation/{key}": validated.get(key) for key in ("quantile", "mean", "cvar")}
        )
        self._append(row)
        self.latest = {key: value for key, value in row.items() if value is not None}
        for logger in trainer.loggers:
            logger.log_metrics(self.latest)

    def _append(self, row: dict[str, Any]) -> None:
        with self.path.open("a", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            if self._size == 0:
                writer.writerow(row)
            writer.writerow(f"{v:.7g}" if isinstance(v, float) else v for v in row.values())
        self._size = self.path.stat().st_size

    def state_dict(self) -> dict[str, Any]:
        if self._size:  # a checkpoint must not promise rows that a power cut could take back
            with self.path.open("ab") as file:
                os.fsync(file.fileno())
        return {"size": self._size, "window": list(self._window), "count": self._count}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._size, self._window = state["size"], list(state["window"])
        self._count = state["count"]
