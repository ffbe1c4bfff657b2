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
from qppo_lightning.files import DamagedFileError, read_tensors, write_tensors
from qppo_lightning.policies.storage import save_policy

_KEPT = 3


class Checkpoints(Callback):
    """Saves at the start, every `seconds`, and when training stops. Place it last.

    Every process holds the same state, so the first one's checkpoint serves them all.
    """

    def __init__(self, folder: Path, seconds: float, recorded: dict[str, Callback]) -> None:
        self.folder = folder
        self.seconds = seconds
        self.recorded = recorded
        self.train_seconds = 0.0

    def restore(self, checkpoint: dict[str, Any]) -> None:
        self.train_seconds = checkpoint["train_seconds"]
        for name, callback in self.recorded.items():
            callback.load_state_dict(checkpoint["callbacks"][name])

    def on_train_start(self, trainer: Trainer, module: Algorithm) -> None:
        self._started = time.monotonic() - self.train_seconds
        self._save(trainer, module)

    def on_train_batch_end(self, trainer: Trainer, module: Algorithm, *_: Any) -> None:
        if trainer.should_stop or time.monotonic() - self._saved >= self.seconds:
            self._save(trainer, module)

    def _save(self, trainer: Trainer, module: Algorithm) -> None:
        self._saved = time.monotonic()
        self.train_seconds = self._saved - self._started
        path = self.folder / f"episode_{module.progress.episodes:012d}.ckpt"
        checkpoint = {
            "state_dict": module.state_dict(),
            "optimizer": trainer.optimizers[0].state_dict(),
            "precision": trainer.precision_plugin.state_dict(),
            "hyper_parameters": module.hyperparameters,  # these two serve `load_from_checkpoint`
            "pytorch-lightning_version": lightning.__version__,
            "seed": module.task.seed,
            "world_size": trainer.world_size,
            "train_seconds": self.train_seconds,
            "callbacks": {name: callback.state_dict() for name, callback in self.recorded.items()},
        }
        write_tensors(path, checkpoint)
        kept = [saved for saved in _newest_first(self.folder) if saved <= path][:_KEPT]
        for stale in {*_newest_first(self.folder), *self.folder.glob(".*.partial")} - set(kept):
            stale.unlink()


class BestPolicy(Callback):
    """Keeps the policy with the highest validation score in a file."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_start(self, trainer: Trainer, module: Algorithm) -> None:
        if candidates := module.validation.candidates:
            save_policy(module.policy, self.path, candidates[0]["state"])

    def on_train_batch_end(self, trainer: Trainer, module: Algorithm, *_: Any) -> None:
        candidates = module.validation.candidates
        if candidates and candidates[0]["episodes"] == module.progress.episodes:
            save_policy(module.policy, self.path, candidates[0]["state"])


class RestoreOptimizer(Callback):
    """Loads what exists only once the Trainer has started. It runs in every process."""

    def __init__(self, checkpoint: dict[str, Any]) -> None:
        self.checkpoint = checkpoint

    def on_train_start(self, trainer: Trainer, module: Algorithm) -> None:
        trainer.optimizers[0].load_state_dict(self.checkpoint["optimizer"])
        if self.checkpoint["precision"]:
            trainer.precision_plugin.load_state_dict(self.checkpoint["precision"])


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
