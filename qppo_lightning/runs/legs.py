"""Training the legs of a race, each with a Trainer of its own. It runs in every process."""

import datetime
import traceback
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.errors import QppoError, RunInterrupted, warn
from qppo_lightning.runs.race import Race
from qppo_lightning.tracking.signals import GracefulStop

_SECONDS_TO_AGREE = 30


class Legs(Callback):
    """Ends a leg in time, and carries the optimiser over to the entrant's next. Place it first."""

    def __init__(self, race: Race) -> None:
        self.race = race
        self._group: Any = None

    def run(self, make_trainer: Callable[[], Trainer], stop: GracefulStop) -> None:
        """An entrant that fails leaves the race. Its error ends the run if no other is left."""
        race = self.race
        for entrant in race.legs():
            trainer = make_trainer()
            try:
                trainer.fit(entrant.module)
            except Exception as error:
                if isinstance(error, RunInterrupted) or not _raised_in(entrant.module, error):
                    raise
                kind = "" if isinstance(error, QppoError) else f"{type(error).__name__}: "
                entrant.error = f"{kind}{error}"
                if all(own.error or own.waits for own in race.entrants):
                    raise
                if self._group:  # it times out unless every process has met the error
                    torch.distributed.monitored_barrier(self._group, wait_all_ranks=True)
                if trainer.is_global_zero:
                    warn(f"{entrant.name} failed, and the race goes on without it. {entrant.error}")
            if stop.stopped:
                return

    def on_train_start(self, trainer: Trainer, module: Algorithm) -> None:
        if state := self.race.current.trainer_state:
            trainer.optimizers[0].load_state_dict(state["optimizer"])
            if state["precision"]:
                trainer.precision_plugin.load_state_dict(state["precision"])
        self._keep_state(trainer)
        if trainer.world_size > 1 and self.race.names and not self._group:
            patience = datetime.timedelta(seconds=_SECONDS_TO_AGREE)
            self._group = torch.distributed.new_group(backend="gloo", timeout=patience)

    def on_train_batch_end(self, trainer: Trainer, module: Algorithm, *_: Any) -> None:
        self._keep_state(trainer)
        if self.race.leg_is_over:
            trainer.should_stop = module.validation_due = True

    def on_validation_end(self, trainer: Trainer, module: Algorithm) -> None:
        self.race.note_validation()

    def _keep_state(self, trainer: Trainer) -> None:
        self.race.current.trainer_state = {
            "optimizer": trainer.optimizers[0].state_dict(),
            "precision": trainer.precision_plugin.state_dict(),
        }


def _raised_in(module: Algorithm, error: Exception) -> bool:
    """Whether it came from within one of the module's methods, and not from a callback."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_locals.get("self") is module for frame, _ in frames)
