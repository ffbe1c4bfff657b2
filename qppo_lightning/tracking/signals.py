"""Ctrl-C and SIGTERM finish the training step, in every process, before the run stops."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.errors import RunInterrupted

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_INSISTING_SECONDS = 5


class GracefulStop(Callback):
    received = 0
    """The signal's number, once any process has had one."""
    stopped = False
    """Whether all processes have agreed to stop."""
    _first_heard = math.inf

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        previous = self._install()
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def on_train_start(self, trainer: Trainer, module: Algorithm) -> None:
        self._install()  # in place of Lightning's handler, which exits with status 0

    def on_train_batch_end(self, trainer: Trainer, module: Algorithm, *_: Any) -> None:
        heard = module.gather(torch.tensor([self.received], device=module.device))
        if number := int(heard.max()):
            self.received, self.stopped, trainer.should_stop = number, True, True
            if not module.validation_due:  # Lightning would add one, which a whole run has not
                trainer.limit_val_batches = 0

    def _install(self) -> dict[signal.Signals, Any]:
        if threading.current_thread() is not threading.main_thread():
            return {}
        return {number: signal.signal(number, self._handle) for number in _SIGNALS}

    def _handle(self, number: int, frame: object) -> None:
        # Launchers pass a signal on at once, so only a later one is the user insisting.
        if self.received and time.monotonic() - self._first_heard > _INSISTING_SECONDS:
            raise RunInterrupted("Stopped in mid-step. The last checkpoint is intact.", number)
        if not self.received:
            self.received, self._first_heard = number, time.monotonic()
