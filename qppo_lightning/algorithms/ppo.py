"""Proximal Policy Optimization with GAE: the peer that maximises the mean."""

from typing import Any

from tensordict import TensorDict
from torch import Tensor

from qppo_lightning.algorithms.actor_critic import ActorCritic, Steps
from qppo_lightning.algorithms.base import StepOutput, networks_only_autocast
from qppo_lightning.config.algorithms import GAEConfig
from qppo_lightning.policies.networks import Network


class PPO(ActorCritic[GAEConfig]):
    """Proximal Policy Optimization with GAE. It maximises the mean."""

    config_class = GAEConfig

    def build(self) -> None:
        super().build()
        policy = self.policy
        self.critic = Network(policy.observation_space, len(policy.extras) + 1, 1, policy.config)

    @networks_only_autocast
    def training_step(self, batch: Any, batch_idx: int) -> StepOutput:
        episodes = self.collect()
        advantage, for_critic = self.compute_advantages(episodes)
        self.clipped_update(episodes, advantage, for_critic)
        return self.finish_iteration(episodes)

    def compute_advantages(self, episodes: TensorDict) -> tuple[Tensor, Steps]:
        return self.mean_advantages(episodes)

    def critic_loss(self, steps: Steps) -> Tensor:
        return self.mean_critic_loss(steps)
