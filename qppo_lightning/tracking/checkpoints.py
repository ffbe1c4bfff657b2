"""Checkpoints, taken only between training steps.

Lightning's own count optimiser steps, and are not written atomically across file systems.
"""

import time
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch import Callback, Trainer

from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.errors import InputError, warn
from qppo_lightning.io.files import DamagedFileError, read_tensors, write_tensors
from qppo_lightning.policies.storage import save_policy
from qppo_lightning.tracking.course import Course

_KEPT = 3


class Checkpoints(Callback):
    """Saves at the start, every `seconds`, and when training stops.

    Every process holds the same state, so the first one's checkpoint serves them all.
    """

    def __init__(self, folder: Path, seconds: float, course: Course, curves: Callback) -> None:
        self.folder, self.seconds, self.course, self.curves = folder, seconds, course, curves
        self.train_seconds = 0.0

    def restore(self, checkpoint: dict[str, Any]) -> None:
        self.train_seconds = checkpoint["train_seconds"]
        self.curves.load_state_dict(checkpoint["callbacks"]["curves"])

    def on_train_start(self, trainer: Trainer, module: Algorithm) -> None:
        self._started = time.monotonic() - self.train_seconds
        self._save(trainer, module)

    def on_train_batch_start(self, trainer: Trainer, module: Algorithm, _: Any, index: int) -> None:
        if index and time.monotonic() - self._saved >= self.seconds:  # any validation is over
            self._save(trainer, module)

    def on_train_end(self, trainer: Trainer, module: Algorithm) -> None:
        self._save(trainer, module)

    def _save(self, trainer: Trainer, module: Algorithm) -> None:
        self._saved = time.monotonic()
        self.train_seconds = self._saved - self._started
        path = self.folder / f"episode_{self.course.progress.episodes:012d}.ckpt"
        checkpoint = {
            **self.course.state_dict(),
            "pytorch-lightning_version": lightning.__version__,  # for `load_from_checkpoint`
            "world_size": trainer.world_size,
            "train_seconds": self.train_seconds,
            "callbacks": {"curves": self.curves.state_dict()},
        }
        write_tensors(path, checkpoint)
        kept = [saved for saved in _newest_first(self.folder) if saved <= path][:_KEPT]
        for stale in {*_newest_first(self.folder), *self.folder.glob(".*.partial")} - set(kept):
            stale.unlink()


class BestPolicy(Callback):
    """Keeps the policy with the highest validation score in a file."""

    def __init__(self, path: Path, course: Course) -> None:
        self.path, self.course = path, course

    def on_validation_end(self, trainer: Trainer, module: Algorithm) -> None:
        if best := self.course.best_so_far():
            save_policy(best.policy, self.path, best.validations.candidates[0]["state"])

    def on_train_start(self, trainer: Trainer, module: Algorithm) -> None:
        self.on_validation_end(trainer, module)


def latest_checkpoint(folder: Path) -> dict[str, Any] | None:
    """The newest checkpoint that is whole, or None if the run never saved one."""
    paths = _newest_first(folder)
    for skipped, path in enumerate(paths):
        try:
            checkpoint = read_tensors(path)
        except DamagedFileError:
            continue
        if skipped:
            damaged = ", ".join(newer.name for newer in paths[:skipped])
            warn(f"Checkpoint {damaged} is damaged. Falling back to the earlier {path.name}.")
        return checkpoint
    if paths:
        raise InputError(
            f"Every checkpoint in {folder} is damaged. If the run has no policy yet, delete them "
            "to resume from the start."
        )
    return None


def _newest_first(folder: Path) -> list[Path]:
    return sorted(folder.glob("episode_*.ckpt"), reverse=True)
