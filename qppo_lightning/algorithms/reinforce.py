"""REINFORCE: the mean-based counterpart of QPO (the paper's section 3.2)."""

from __future__ import annotations

from typing import Any

from qppo_lightning.algorithms.base import Algorithm, StepOutput, networks_only_autocast
from qppo_lightning.config.algorithms import PolicyGradientConfig


class REINFORCE(Algorithm[PolicyGradientConfig]):
    """One score-function step on the mean for each batch."""

    config_class = PolicyGradientConfig

    @networks_only_autocast
    def training_step(self, batch: Any, batch_idx: int) -> StepOutput:
        episodes = self.collect()
        self.score_function_step(
            episodes, episodes["next", "return"][:, -1], self.config.entropy_bonus
        )
        return self.conclude(episodes)
