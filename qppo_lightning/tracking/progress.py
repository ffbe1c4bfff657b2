"""Progress on standard error: a live bar in a terminal, occasional lines elsewhere."""

import contextlib
from typing import Any

from lightning.pytorch import Callback, Trainer
from rich import progress
from rich.console import Console

from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.long_steps import long_step as long_step
from qppo_lightning.tracking.curves import Curves


class ProgressBar(Callback):
    def __init__(self, curves: Curves) -> None:
        self.curves = curves
        self.bar = progress.Progress(
            progress.SpinnerColumn("line"),
            progress.BarColumn(bar_width=20),
            progress.TimeRemainingColumn(elapsed_when_finished=True),
            progress.TextColumn("{task.description}", markup=False),
            console=Console(stderr=True),
            refresh_per_second=2,
            redirect_stdout=False,
        )
        self._showing = contextlib.ExitStack()

    def on_train_start(self, trainer: Trainer, module: Algorithm) -> None:
        live = self.bar.console.is_terminal
        text = "compiling" if module.task.compile else "the first episodes"
        self._task = self.bar.add_task(text, total=1)
        self.bar.update(self._task, completed=module.progress_fraction)
        self._report = self._showing.enter_context(long_step("Training", not live))
        self._report(text)
        if live:
            self._showing.enter_context(self.bar)

    def on_train_batch_end(self, trainer: Trainer, module: Algorithm, *_: Any) -> None:
        latest, done = self.curves.latest, module.progress.episodes
        names = ("quantile", "mean", "cvar") if latest else ()
        text = "  ".join(f"{name} {latest[f'train/{name}']:.4g}" for name in names)
        budget = f"/{module.task.episodes:,}" if module.task.episodes else ""
        text = f"{done:,}{budget} episodes  {text}"
        self.bar.update(self._task, completed=module.progress_fraction, description=text)
        self._report(text)
        if module.validation.fresh and not self.bar.console.is_terminal:
            self.bar.console.out(text)

    def on_train_end(self, *_: Any) -> None:
        self._showing.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()
