"""Quantile-Based Policy Optimization: the paper's Algorithm 1."""

from __future__ import annotations

from typing import Any

import torch

from qppo_lightning.algorithms.base import StepOutput, networks_only_autocast
from qppo_lightning.algorithms.quantile import QuantileAlgorithm
from qppo_lightning.config.algorithms import QPOConfig


class QPO(QuantileAlgorithm[QPOConfig]):
    """The paper's Algorithm 1: one score-function step on the quantile for each batch.

    With `min_length` set, each iteration draws one truncation length (section 5.1).
    """

    config_class = QPOConfig

    def shortest_length(self) -> int:
        return self.config.min_length or self.simulator.horizon

    @networks_only_autocast
    def training_step(self, batch: Any, batch_idx: int) -> StepOutput:
        row = int(torch.randint(len(self.lengths), (), generator=self.common_generator))
        rows = slice(row, row + 1)
        episodes = self.collect(steps=self.shortest_length() + row)
        returns = episodes["next", "return"][:, -1:]
        signal = self.signal(returns, rows).squeeze(1)

        self.quantile_step(returns, rows)

        self.score_function_step(episodes, signal, self.config.entropy_bonus)  # the direction D
        return self.conclude(episodes)
