"""Learning curves: a row of `metrics.csv`, and of the logger, for each window of episodes."""

import csv
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.files import csv_line, write_atomically
from qppo_lightning.risk import cvar, quantile

_ROWS = 200
_SMALLEST_WINDOW, _LARGEST_WINDOW = 200, 10_000
_DIAGNOSTICS = (
    *("loss", "policy_loss", "value_loss", "explained_variance", "entropy"),
    *("ratio", "clip_fraction", "approx_kl", "lr"),
)


class Curves(Callback):
    """A window is a 200th of the budget, which keeps W&B far below its rate limit."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.latest: dict[str, float] = {}
        self._window: list[torch.Tensor] = []
        self._count = 0
        self._lines: list[str] = []

    def on_train_start(self, trainer: Trainer, module: Algorithm) -> None:
        self.rewrite()

    def rewrite(self) -> None:
        """Make the file match the checkpoint. Any rows after it will be written again."""
        write_atomically(self.path, "".join(self._lines))

    def on_train_batch_end(
        self, trainer: Trainer, module: Algorithm, outputs: Any, *_: Any
    ) -> None:
        self._window.append(outputs["returns"].to("cpu", copy=True))
        self._count += len(outputs["returns"])
        task, progress = module.task, module.progress
        budget = task.episodes or 2 * progress.episodes
        wanted = min(max(budget // _ROWS, _SMALLEST_WINDOW), _LARGEST_WINDOW)
        validated = module.validation.fresh
        if self._count < wanted and not validated:
            return
        # A validation ends a window early; its row then reaches back into the one before.
        returns = torch.cat(self._window)[-max(self._count, wanted) :]
        self._window, self._count = [returns], 0
        row: dict[str, Any] = {
            "episodes": progress.episodes,
            "steps": progress.env_steps,
            "train/quantile": float(quantile(returns, task.alpha)),
            "train/mean": float(returns.mean()),
            "train/cvar": float(cvar(returns, task.alpha)),
        }
        for key, value in outputs["metrics"].items():
            diagnostic = key in _DIAGNOSTICS or key.startswith("limit_share")
            row[f"{'diagnostics' if diagnostic else 'train'}/{key}"] = value
        row.update(
            {f"validation/{key}": validated.get(key) for key in ("quantile", "mean", "cvar")}
        )
        self._append(row)
        self.latest = {key: value for key, value in row.items() if value is not None}
        for logger in trainer.loggers:
            logger.log_metrics(self.latest, step=progress.episodes)

    def _append(self, row: dict[str, Any]) -> None:
        # A resumed run keeps the columns that it began with.
        columns = next(csv.reader(self._lines[0].splitlines())) if self._lines else list(row)
        values = map(row.get, columns)
        cells = (
            "" if v is None else f"{v:.7g}" if isinstance(v, float) else str(v) for v in values
        )
        header = "" if self._lines else csv_line(columns)
        self._lines.append(header + ",".join(cells) + "\n")
        with self.path.open("ab") as file:
            file.write(self._lines[-1].encode())

    def state_dict(self) -> dict[str, Any]:
        return {"lines": list(self._lines), "window": list(self._window), "count": self._count}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._lines, self._window = list(state["lines"]), list(state["window"])
        self._count = state["count"]
