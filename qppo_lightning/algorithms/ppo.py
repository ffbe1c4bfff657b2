"""Proximal Policy Optimization with GAE: the peer that maximises the mean."""

from typing import Any

import torch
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
        self.critic = Network(policy.input_shape, len(policy.extras) + 1, 1, policy.config)

    @networks_only_autocast
    def training_step(self, batch: Any, batch_idx: int) -> StepOutput:
        episodes = self.collect()
        advantage, for_critic = self.compute_advantages(episodes)
        self.clipped_update(episodes, advantage, for_critic)
        return self.finish_iteration(episodes)

    @torch.no_grad()
    def compute_advantages(self, episodes: TensorDict) -> tuple[Tensor, Steps]:
        """Each step's advantage, and what the critic learns from. All are [episode, time]."""
        gamma, mask = self.task.discount, episodes["mask"]
        state = torch.cat([episodes["inputs"], self.clock(episodes["time"])], -1)
        mean, std = self.return_to_go_scale(episodes)
        value = mean + std * self.at_every_step(self.critic, state, mask)[..., 0]
        reward = episodes["next", "reward"] + self.value_past_truncation(episodes)
        advantage = self.gae(episodes, reward, value, gamma, self.config.gae_lambda)
        target = value + advantage
        self.log_explained_variance(value, target, mask)
        if self.simulator.fixed_length:  # as in the objective, later steps count for less
            advantage = advantage * gamma ** episodes["time"]
        return advantage, {"state": state, "target": (target - mean) / std}

    def critic_loss(self, steps: Steps) -> Tensor:
        return (self.critic.in_parts(steps["state"])[:, 0] - steps["target"]).square().mean()

    @torch.no_grad()
    def value_past_truncation(self, episodes: TensorDict) -> Tensor:
        """The discounted value of what a time limit cut off. A terminal state has none."""
        cut = episodes["next", "truncated"] & ~episodes["next", "terminated"]
        value = torch.zeros_like(episodes["next", "reward"])
        if not self.simulator.fixed_length and cut.any():
            time, following = episodes["time"][cut], episodes["next"][cut]
            features = self.policy.features(following["observation"], time, following["return"])
            state = torch.cat([self.policy.scale(features), self.clock(time)], -1)
            mean, std = self.return_to_go_scale(episodes)
            value[cut] = self.task.discount * (mean[cut] + std[cut] * self.critic(state)[:, 0])
        return value
