"""What an algorithm trains, and how it fits into Lightning on one process or several."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from qppo_lightning.algorithms.schedules import Progress
from qppo_lightning.config.algorithms import AlgorithmConfig
from qppo_lightning.config.run import Task
from qppo_lightning.envs.base import Simulator
from qppo_lightning.errors import InputError
from qppo_lightning.policies.networks import Network
from qppo_lightning.policies.policy import Policy
from qppo_lightning.risk import Objective

StepOutput = dict[str, Any]


def networks_only_autocast(step: Callable[..., StepOutput]) -> Callable[..., StepOutput]:
    """Lightning autocasts a whole training step. Narrow that to the networks' bodies."""

    @functools.wraps(step)
    def narrowed(self: LightningModule, *args: Any, **kwargs: Any) -> StepOutput:
        device = self.device.type
        if not torch.is_autocast_enabled(device):
            return step(self, *args, **kwargs)
        networks = [module for module in self.modules() if isinstance(module, Network)]
        try:
            for network in networks:
                network.low_precision = torch.get_autocast_dtype(device)
            with torch.autocast(device, enabled=False):
                return step(self, *args, **kwargs)
        finally:
            for network in networks:
                network.low_precision = None

    return narrowed


class RLModule(LightningModule):
    """A LightningModule that collects its own data. Every process holds the same state."""

    simulator: Simulator
    policy: Policy
    config: AlgorithmConfig
    task: Task
    objective: Objective
    trained_for: Objective
    """What the algorithm maximises: the objective, or the mean if it knows no other."""
    progress: Progress
    max_steps: int
    decay: float
    """The policy's step size in this iteration, over its first."""
    hyperparameters: dict[str, Any]
    """The arguments as plain values, from which `load_from_checkpoint` rebuilds the module."""

    @property
    def learns_mean(self) -> bool:
        """Whether the next update is for the mean, so that its batch needs no tail."""
        return self.config.maximises_mean

    def budget_share(self, progress: Progress) -> float:
        """The share of `episodes`, or else of `max_steps`, that this much training takes."""
        if self.task.episodes is not None:
            return progress.episodes / self.task.episodes
        return progress.env_steps / self.max_steps

    def networks(self) -> dict[str, Tensor]:
        """A copy of every parameter and buffer, without the counts of the run."""
        state = self.state_dict().items()
        return {key: own.to("cpu", copy=True) for key, own in state if isinstance(own, Tensor)}

    def go_on_from(self, networks: dict[str, Tensor]) -> None:
        """Put back what `networks` gave. The optimiser forgets its moments."""
        self.load_state_dict(networks, strict=False)
        self.trainer.optimizers[0].state.clear()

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

    def train_dataloader(self) -> Iterator[int]:
        return itertools.count()

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type == "mps":
            raise InputError(
                "Apple's MPS has no float64, in which the statistics are kept, and networks this "
                'small run well on the CPU. Set Trainer(accelerator="cpu").'
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = self.hyperparameters
