"""Progress on standard error: a live bar in a terminal, occasional lines elsewhere."""

import contextlib
from typing import Any

from lightning.pytorch import Callback, Trainer
from rich import progress
from rich.console import Console

from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.io.long_steps import long_step
from qppo_lightning.tracking.curves import Curves


class ProgressBar(Callback):
    def __init__(self, curves: Curves) -> None:
        self.curves, self.course = curves, curves.course
        self.bar = progress.Progress(
            progress.SpinnerColumn("line"),
            progress.BarColumn(bar_width=20),
            progress.TimeRemainingColumn(elapsed_when_finished=True),
            progress.TextColumn("{task.description}", markup=False),
            console=Console(stderr=True),
            refresh_per_second=2,
            transient=bool(self.course.names),
            redirect_stdout=False,
        )
        self._task = self.bar.add_task("the first episodes", total=1)
        self._showing = contextlib.ExitStack()

    def on_train_start(self, trainer: Trainer, module: Algorithm) -> None:
        live = self.bar.console.is_terminal
        self._report = self._showing.enter_context(long_step("Training", not live))
        self._report("the first episodes")
        if live:
            self._showing.enter_context(self.bar)

    def on_train_batch_end(self, trainer: Trainer, module: Algorithm, *_: Any) -> None:
        self._report(text := self._describe(module))
        self.bar.update(self._task, completed=self.course.fraction, description=text)

    def on_validation_end(self, trainer: Trainer, module: Algorithm) -> None:
        if not self.bar.console.is_terminal:
            self.bar.console.out(self._describe(module))

    def _describe(self, module: Algorithm) -> str:
        latest, done = self.curves.latest, self.course.progress.episodes
        names = ("quantile", "mean", "cvar") if latest else ()
        budget = f"/{module.task.episodes:,}" if module.task.episodes else ""
        figures = (f"{name} {latest[f'train/{name}']:.4g}" for name in names)
        return "  ".join(filter(None, [f"{done:,}{budget} episodes", self.course.label, *figures]))

    def on_train_end(self, *_: Any) -> None:
        self._showing.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()
