"""Learning curves: a row of `metrics.csv`, and of the logger, for each window of episodes."""

import csv
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.evaluation.episodes import summarise
from qppo_lightning.io.files import csv_line, write_atomically
from qppo_lightning.risk import cvar, quantile
from qppo_lightning.tracking.course import Course

_ROWS = 200
_SMALLEST_WINDOW, _LARGEST_WINDOW = 200, 10_000
_DIAGNOSTICS = (
    *("loss", "policy_loss", "value_loss", "explained_variance", "entropy"),
    *("ratio", "clip_fraction", "approx_kl", "lr", "beta"),
)
_MEASURES = ("quantile", "mean", "cvar")


class Curves(Callback):
    """A window is a 200th of the budget, which keeps W&B far below its rate limit."""

    def __init__(self, path: Path, course: Course) -> None:
        self.path, self.course = path, course
        self.latest: dict[str, float] = {}
        self._window: list[torch.Tensor] = []
        self._count, self._entrant = 0, ""
        self._lines: list[str] = []

    def on_train_start(self, trainer: Trainer, module: Algorithm) -> None:
        self.rewrite()
        if self._entrant != self.course.label:
            self._window, self._count, self._entrant = [], 0, self.course.label

    def rewrite(self) -> None:
        """Make the file match the checkpoint. Any rows after it will be written again."""
        write_atomically(self.path, "".join(self._lines))

    def on_train_batch_end(
        self, trainer: Trainer, module: Algorithm, outputs: Any, *_: Any
    ) -> None:
        self._window.append(outputs["returns"].to("cpu", copy=True))
        self._count += len(outputs["returns"])
        self._metrics = outputs["metrics"]
        if self._count >= self._window_size(module) and not module.validation_due:
            self._write_row(trainer, module, {})

    def on_validation_end(self, trainer: Trainer, module: Algorithm) -> None:
        returns = module.validations.recent[-1]
        found = summarise(returns, module.task.alpha)
        validated = {f"validation/{key}": found[key] for key in _MEASURES}
        if self._entrant:
            validated[f"race/{self._entrant}"] = float(module.objective.value(returns))
        self._write_row(trainer, module, validated)

    def _window_size(self, module: Algorithm) -> int:
        budget = module.task.episodes or 2 * self.course.progress.episodes
        return min(max(budget // _ROWS, _SMALLEST_WINDOW), _LARGEST_WINDOW)

    def _write_row(self, trainer: Trainer, module: Algorithm, validated: dict[str, float]) -> None:
        task, progress = module.task, self.course.progress
        # A validation ends a window early; its row then reaches back into the one before.
        returns = torch.cat(self._window)[-max(self._count, self._window_size(module)) :]
        self._window, self._count = [returns], 0
        row: dict[str, Any] = {
            "episodes": progress.episodes,
            "steps": progress.env_steps,
            "train/quantile": float(quantile(returns, task.alpha)),
            "train/mean": float(returns.mean()),
            "train/cvar": float(cvar(returns, task.alpha)),
        }
        for key, value in self._metrics.items():
            diagnostic = key in _DIAGNOSTICS or key.startswith("limit_share")
            row[f"{'diagnostics' if diagnostic else 'train'}/{key}"] = value
        later = [f"validation/{key}" for key in _MEASURES]
        if names := self.course.names:  # the columns that other entrants will fill
            later += [*(f"race/{n}" for n in names), *(f"diagnostics/{k}" for k in _DIAGNOSTICS)]
        row = {**row, **{key: None for key in later if key not in row}, **validated}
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
        window = {"window": list(self._window), "count": self._count, "entrant": self._entrant}
        return {"lines": list(self._lines), **window}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._lines, self._window = list(state["lines"]), list(state["window"])
        self._count, self._entrant = state["count"], state["entrant"]
