"""Simultaneous perturbation: the paper's gradient-free baseline (section 6.1)."""

import dataclasses
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from qppo_lightning.algorithms.base import Algorithm, StepOutput, networks_only_autocast
from qppo_lightning.config.algorithms import SPSAConfig
from qppo_lightning.rollouts.batches import join


class SPSA(Algorithm[SPSAConfig]):
    """Gradient-free search. Half of a batch runs on either side of a random perturbation."""

    config_class = SPSAConfig

    def build(self) -> None:
        if self.config.plus:
            lr = self.config.lr * self.config.plus_factor
            self.config = dataclasses.replace(self.config, lr=lr)

    @networks_only_autocast
    def training_step(self, batch: Any, batch_idx: int) -> StepOutput:
        size = self.config.perturbation / (self.progress.iterations + 1) ** (1 / 6)
        centre = parameters_to_vector(self.policy.parameters()).detach()
        signs = torch.empty_like(centre).bernoulli_(generator=self.generator) * 2 - 1

        start = self.generator.get_state()
        above = self.episodes_at(centre + size * signs)
        if self.config.common_noise:
            self.generator.set_state(start)
        below = self.episodes_at(centre - size * signs)
        self.set_parameters(centre)

        high, low = (self.objective.value(side["next", "return"][:, -1]) for side in (above, below))
        gradient = (high - low) / (2 * size) * signs
        # A linear loss hands the estimate to Lightning, which averages it over the processes.
        self.optimize(-(parameters_to_vector(self.policy.parameters()) @ gradient))
        return self.finish_iteration(join(above, below))

    def episodes_at(self, vector: Tensor) -> TensorDict:
        self.set_parameters(vector)
        return self.collector.sample(self.collector.batch_size(multiple=2) // 2, self.generator)

    @torch.no_grad()
    def set_parameters(self, vector: Tensor) -> None:
        parameters = list(self.policy.parameters())
        parts = vector.split([parameter.numel() for parameter in parameters])
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.copy_(part.view_as(parameter))
