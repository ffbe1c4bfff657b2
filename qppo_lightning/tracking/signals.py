"""Ctrl-C and SIGTERM finish the training step, in every process, before the run stops."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class GracefulStop(Callback):
    received = 0
    """The signal's number, once any process has had one."""

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        previous = self._install()
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._install()  # in place of Lightning's handler, which exits with status 0

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        heard = module.gather(torch.tensor([self.received], device=module.device))
        if number := int(heard.max()):
            self.received, trainer.should_stop = number, True

    def _install(self) -> dict[signal.Signals, Any]:
        if threading.current_thread() is not threading.main_thread():
            return {}
        return {number: signal.signal(number, self._handle) for number in _SIGNALS}

    def _handle(self, number: int, frame: object) -> None:
        self.received = number
