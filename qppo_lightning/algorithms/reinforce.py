"""REINFORCE: the mean-based counterpart of QPO (the paper's section 3.2)."""

from typing import Any

from qppo_lightning.algorithms.base import StepOutput, networks_only_autocast
from qppo_lightning.algorithms.policy_gradient import PolicyGradient
from qppo_lightning.config.algorithms import PolicyGradientConfig


class REINFORCE(PolicyGradient[PolicyGradientConfig]):
    """One score-function step on the mean for each batch."""

    config_class = PolicyGradientConfig

    @networks_only_autocast
    def training_step(self, batch: Any, batch_idx: int) -> StepOutput:
        episodes = self.collect()
        returns = episodes["next", "return"][:, -1]  # U(tau), [episode]
        self.score_function_step(episodes, returns, self.config.entropy_bonus)  # eq. 2
        return self.finish_iteration(episodes)
