"""Progress on standard error: a live bar in a terminal, occasional lines elsewhere."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from lightning.pytorch import Callback, Trainer
from rich import progress
from rich.console import Console

from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.tracking.curves import Curves

_SECONDS_TO_FIRST_LINE, _SECONDS_BETWEEN_LINES = 3.0, 15.0


@contextlib.contextmanager
def long_step(title: str, shown: bool = True) -> Iterator[Callable[[str], None]]:
    """While the step lasts, print its title now and then, with the last text that was reported."""
    details, over, started = [""], threading.Event(), time.monotonic()

    def keep_telling() -> None:
        pause = _SECONDS_TO_FIRST_LINE
        while shown and not over.wait(pause):
            line = f"{title}, {time.monotonic() - started:.0f} s so far{details[-1]}"
            Console(stderr=True).out(line, highlight=False)
            pause = _SECONDS_BETWEEN_LINES

    teller = threading.Thread(target=keep_telling, daemon=True)
    teller.start()
    try:
        yield lambda text: details.append(f": {text}")
    finally:
        over.set()
        teller.join()


class ProgressBar(Callback):
    def __init__(self, curves: Curves) -> None:
        self.curves = curves
        self.bar = progress.Progress(
            progress.BarColumn(bar_width=20),
            progress.TimeRemainingColumn(elapsed_when_finished=True),
            progress.TextColumn("{task.description}", markup=False),
            console=Console(stderr=True),
            refresh_per_second=2,
            redirect_stdout=False,
        )

    def on_train_start(self, trainer: Trainer, module: Algorithm) -> None:
        self._task = self.bar.add_task("", total=1)
        self.bar.update(self._task, completed=module.progress_fraction)
        if self.bar.console.is_terminal:
            self.bar.start()

    def on_train_batch_end(self, trainer: Trainer, module: Algorithm, *_: Any) -> None:
        latest, done = self.curves.latest, module.progress.episodes
        names = ("quantile", "mean", "cvar") if latest else ()
        text = "  ".join(f"{name} {latest[f'train/{name}']:.4g}" for name in names)
        budget = f"/{module.task.episodes:,}" if module.task.episodes else ""
        text = f"{done:,}{budget} episodes  {text}"
        self.bar.update(self._task, completed=module.progress_fraction, description=text)
        if module.validation.fresh and not self.bar.console.is_terminal:
            self.bar.console.out(text)

    def on_train_end(self, *_: Any) -> None:
        if self.bar.live.is_started:
            self.bar.stop()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()
