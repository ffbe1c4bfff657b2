"""How an algorithm fits into Lightning: its budget, its validation and its processes."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor

from qppo_lightning.algorithms.schedules import Progress
from qppo_lightning.algorithms.validations import Validations
from qppo_lightning.config.algorithms import AlgorithmConfig
from qppo_lightning.config.run import RunConfig
from qppo_lightning.envs.base import Simulator
from qppo_lightning.errors import InputError
from qppo_lightning.evaluation.episodes import Validated, summarise, validate
from qppo_lightning.policies.policy import Policy
from qppo_lightning.risk import Objective
from qppo_lightning.rollouts.actors import greedy_actor

_BATCHES_A_VALIDATION = 10
_LONGER_UNDER_A_LIMIT = 3  # while the multiplier settles, many validations miss the limit


class RLModule(LightningModule):
    """A LightningModule that collects its own data. Every process holds the same state."""

    simulator: Simulator
    policy: Policy
    config: AlgorithmConfig
    task: RunConfig
    objective: Objective
    trained_for: Objective
    """What the algorithm maximises: the objective, or the mean if it knows no other."""
    progress: Progress
    budget: int
    """The most training, in episodes if the task sets them, and else in environment steps."""
    validations: Validations
    validation_due = False
    decay: float
    """The policy's step size in this iteration, over its first."""
    log_batches = True
    """Whether `self.log` is used for each step. A run's own callbacks log wider windows instead."""

    def spent(self, progress: Progress) -> int:
        """How much of the `budget` this much training takes."""
        return progress.episodes if self.task.episodes else progress.env_steps

    @property
    def progress_fraction(self) -> float:
        """From 0 at the start to 1 at the end. Step sizes and exploration follow it.

        Each validation without a gain brings the end nearer, unless the task sets `episodes`.
        """
        return min(max(self.spent(self.progress) / self.budget, self.patience_spent), 1)

    @property
    def patience_spent(self) -> float:
        patience = self.task.patience * (_LONGER_UNDER_A_LIMIT if self.task.all_limits else 1)
        return 0 if self.task.episodes else self.validations.stalls / patience

    def plan_validation(self, before: Progress) -> None:
        """After a batch, tell Lightning whether to validate. Only counts decide, so runs repeat."""
        now = self.progress
        if self.task.episodes:
            stages = (
                p.episodes * self.task.evaluation.validations // self.budget for p in (before, now)
            )
            due = next(stages) != next(stages)
        else:
            paid_for = now.env_steps >= self.validations.not_before
            due = paid_for and now.iterations % _BATCHES_A_VALIDATION == 0
        self.trainer.should_stop |= self.progress_fraction == 1
        self.validation_due = due or self.progress_fraction == 1
        if self._plans_validation():
            self.trainer.val_check_batch = 1 if due else math.inf

    def play_validation(self) -> Validated:
        """The deterministic policy on fixed episodes, of which each process plays its share."""
        tested = self.simulator.for_validation()
        size = self.task.evaluation.validation_size(self.simulator.horizon, self.task)
        share, actor = math.ceil(size / self.trainer.world_size), greedy_actor(self.policy, tested)
        with torch.autocast(self.device.type, enabled=False):
            return validate(
                tested, actor, self.task, share, self.device, self.global_rank, self.gather
            )

    def gather(self, values: Tensor) -> Tensor:
        """Every process's episodes, joined along the first dimension."""
        if self.trainer.world_size == 1:
            return values
        return self.trainer.strategy.all_gather(values.contiguous()).flatten(0, 1)

    def all_reduce_sum(self, values: Tensor) -> Tensor:
        """The sum of a tensor over all processes."""
        return self.trainer.strategy.reduce(values, reduce_op="sum")

    def all_reduce_mean(self, values: Tensor) -> Tensor:
        """The mean of a tensor over all processes."""
        return self.all_reduce_sum(values) / self.trainer.world_size

    def _plans_validation(self) -> bool:
        """A Trainer with a `val_check_interval` of its own keeps it."""
        return isinstance(self.trainer.val_check_interval, float)

    # --- Lightning's hooks

    def train_dataloader(self) -> Iterator[int]:
        return itertools.count()

    def val_dataloader(self) -> range:
        return range(1)

    def configure_callbacks(self) -> Sequence[Callback] | Callback:
        """The run is one epoch, so callbacks must look at each validation, not at its end.

        They decide that in `setup`, and this is the one hook that comes before.
        """
        if self._plans_validation():
            self.trainer.check_val_every_n_epoch = None
        return []

    def setup(self, stage: str) -> None:
        self.trainer.num_sanity_val_steps = 0  # the environment's own check takes their place
        if self.trainer.strategy.root_device.type == "mps":
            raise InputError(
                "Apple's MPS has no float64, in which the statistics are kept, and networks this "
                'small run well on the CPU. Set Trainer(accelerator="cpu").'
            )

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        found = self.play_validation()
        figures = summarise(found.returns, self.task.alpha)
        logged = {f"validation/{key}": figures[key] for key in ("quantile", "cvar", "mean")}
        logged["episodes"] = float(self.progress.episodes)
        self.log_dict(logged, logger=self.log_batches, batch_size=1, sync_dist=True)
        if self.trainer.state.fn == "fit":
            self.validations.record(found, self.policy, self.progress)
            self.trainer.should_stop |= self.progress_fraction == 1
