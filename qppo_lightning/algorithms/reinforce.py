"""REINFORCE: the mean-based counterpart of QPO (the paper's section 3.2)."""

from typing import Any, TypeVar

from tensordict import TensorDict
from torch import Tensor

from qppo_lightning.algorithms.base import Algorithm, StepOutput, networks_only_autocast
from qppo_lightning.algorithms.losses import (
    evaluate_actions,
    exploration_bonus,
    minus_group_baseline,
    standardise,
)
from qppo_lightning.config.algorithms import PolicyGradientConfig

Config = TypeVar("Config", bound=PolicyGradientConfig)


class ScoreFunctionAlgorithm(Algorithm[Config]):
    """Takes one on-policy gradient step for each batch."""

    def advantage(self, utility: Tensor) -> Tensor:
        """Each episode's utility, less its group's baseline and standardised, as configured."""
        advantage = minus_group_baseline(utility, self.collector.groups.size)
        return standardise(advantage) if self.config.normalize_advantages else advantage

    def score_function_step(
        self, episodes: TensorDict, signal: Tensor, entropy_bonus: float
    ) -> None:
        """Step along the mean of signal * sum_t grad log pi(a_t | s_t). `signal` is [episode]."""
        output, log_prob = evaluate_actions(self.policy, episodes)
        policy_loss = -(self.advantage(signal) * log_prob.sum(1)).mean()
        weights = entropy_bonus * self.decay, self.config.bound_penalty
        self.optimize(policy_loss - exploration_bonus(self.policy.head, output, *weights))
        self.diagnostics.add_losses(policy_loss=policy_loss)


class REINFORCE(ScoreFunctionAlgorithm[PolicyGradientConfig]):
    """One score-function step on the mean for each batch."""

    config_class = PolicyGradientConfig

    @networks_only_autocast
    def training_step(self, batch: Any, batch_idx: int) -> StepOutput:
        episodes = self.collect()
        returns = episodes["next", "return"][:, -1]  # U(tau), [episode]
        self.score_function_step(episodes, returns, self.config.entropy_bonus)  # eq. 2
        return self.finish_iteration(episodes)
