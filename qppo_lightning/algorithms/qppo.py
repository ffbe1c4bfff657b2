"""Quantile-Based Proximal Policy Optimization. Lines and equations are the paper's."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor

from qppo_lightning.algorithms import losses
from qppo_lightning.algorithms.base import StepOutput, networks_only_autocast
from qppo_lightning.algorithms.quantile import QuantileAlgorithm
from qppo_lightning.config.algorithms import QPPOConfig
from qppo_lightning.policies.networks import Network
from qppo_lightning.rollouts.batches import valid_steps

_KEYS = ("inputs", "raw_action", "log_prob", "mask", "action_mask", "limit_advantage")


class QPPO(QuantileAlgorithm[QPPOConfig]):
    """The paper's Algorithm 2: a quantile step, then a clipped step on whole trajectories."""

    config_class = QPPOConfig

    def shortest_length(self) -> int:
        last = self.simulator.horizon - self.config.last_lengths + 1
        return self.config.min_length or max(1, last)

    def build(self) -> None:
        super().build()
        policy, self.baseline = self.policy, None
        # Episodes of a group share s0, so their own baseline would cancel B(s0, l) exactly.
        if self.config.group_size == 1:
            sizes = (policy.observation_space, len(policy.extras), len(self.lengths))
            self.baseline = Network(*sizes, policy.config)

    @networks_only_autocast
    def training_step(self, batch: Any, batch_idx: int) -> StepOutput:
        episodes = self.collect()  # line 4
        self.multiplier_step(episodes)
        self.measure_batch(episodes)
        for minibatch in self.minibatches(episodes):
            for rows in self.shuffled_lengths():  # lines 5 and 7
                if self.update(minibatch, rows):
                    return self.finish_iteration(episodes)
        return self.finish_iteration(episodes)

    def update(self, episodes: TensorDict, rows: Tensor) -> bool:
        """Lines 8 and 9, for the lengths in `rows`. True, with no step, if the KL is exceeded."""
        config, mask = self.config, episodes["mask"]
        output = self.policy_output(episodes)
        log_ratio = (self.log_prob(episodes, output) - episodes["log_prob"]) * mask
        if self.trust_region.kl_exceeded(valid_steps(log_ratio.detach(), mask)):
            return True

        # Each of these is [episode, length], for the trajectory that is cut at that length.
        ratio = losses.ratio_from(self.at_lengths(log_ratio.cumsum(1), rows))  # rho
        returns = self.at_lengths(episodes["next", "return"], rows)  # U
        utility = self.utility(returns, rows)  # -1{U <= q}

        # Line 8, eq. 19: q <- q + beta (alpha - rho 1{U <= q})
        self.quantile_step(returns, rows, ratio)

        # The baseline B(s0, l) is fitted to the utility, by least squares.
        advantage, value_loss = utility, utility.new_zeros(())
        if self.baseline is not None:
            value = self.baseline(episodes["inputs"][:, 0])[:, rows]
            advantage = utility - value
            value_loss = advantage.square().mean()
            self.diagnostics.add_losses(value_loss=value_loss)
            self.diagnostics["explained_variance"] = losses.explained_variance(value, utility)
        advantage = self.scaled_advantage(advantage.detach(), rows)
        if self.lagrangian:
            advantage = self.lagrangian.mix(advantage, episodes["limit_advantage"][:, -1:])

        # Line 9, eq. 22: maximise min(rho A, clip(rho, 1 - epsilon, 1 + epsilon) A)
        policy_loss = -losses.clipped_surrogate(ratio, advantage, config.clip)
        bonus = self.exploration_bonus(output, config.entropy_bonus)
        self.optimize(policy_loss + value_loss - bonus)
        self.diagnostics.add_losses(policy_loss=policy_loss)
        self.diagnostics.update(losses.ratio_diagnostics(ratio, config.clip))
        return False

    def measure_batch(self, episodes: TensorDict) -> None:
        """What minibatches take from the whole batch: the scale, and a limit's advantage."""
        group_size = self.collector.groups.size
        utility = self.utility(self.at_lengths(episodes["next", "return"]), slice(None))
        self._batch_std = losses.floored_std(losses.minus_group_baseline(utility, group_size))
        if self.lagrangian:
            advantage = self.lagrangian.advantage(group_size)
            episodes["limit_advantage"] = advantage[:, None].expand(episodes.shape)

    def scaled_advantage(self, advantage: Tensor, rows: Tensor) -> Tensor:
        """Scaled by the whole batch: a minibatch's own deviation would mute a rare, large loss."""
        advantage = losses.minus_group_baseline(advantage, self.collector.groups.size)
        if not self.config.normalize_advantages:
            return advantage
        # The floor binds only if the quantile has moved far since the batch was measured.
        floor = losses.floored_std(advantage) / math.sqrt(self.config.minibatch_count())
        centred = advantage - advantage.mean(0) if len(advantage) > 1 else advantage
        return centred / self._batch_std[rows].maximum(floor)

    def shuffled_lengths(self) -> tuple[Tensor, ...]:
        """The rows of T0..T in random order, split among the updates."""
        order = torch.randperm(len(self.lengths), generator=self.common_generator)
        return order.to(self.device).split(self.config.lengths_per_update or len(order))

    def minibatches(self, episodes: TensorDict) -> Iterator[TensorDict]:
        """Whole groups of episodes. The first epoch needs no shuffle: they are independent."""
        needed = episodes.select(*_KEYS, ("next", "return"), strict=False)
        members = torch.arange(self.collector.groups.size, device=self.device)
        groups = len(episodes) // len(members)
        size = len(members) * math.ceil(groups / self.config.minibatch_count())
        for epoch in range(self.config.passes()):
            if epoch:
                order = torch.randperm(groups, generator=self.generator, device=self.device)
                needed = needed[(order[:, None] * len(members) + members).flatten()]
            yield from needed.split(size)
