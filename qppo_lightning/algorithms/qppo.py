"""Quantile-Based Proximal Policy Optimization: the paper's Algorithm 2."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor

from qppo_lightning.algorithms.base import StepOutput, networks_only_autocast
from qppo_lightning.algorithms.losses import (
    clipped_surrogate,
    minus_group_baseline,
    ratio_diagnostics,
    ratio_from,
    spread,
)
from qppo_lightning.algorithms.quantile import QuantileAlgorithm
from qppo_lightning.config.algorithms import QPPOConfig
from qppo_lightning.policies.networks import Network


class QPPO(QuantileAlgorithm[QPPOConfig]):
    """The paper's Algorithm 2: a quantile step, then a clipped step on whole trajectories."""

    config_class = QPPOConfig

    def shortest_length(self) -> int:
        return self.config.min_length or max(
            1, self.simulator.horizon - self.config.last_lengths + 1
        )

    def build(self) -> None:
        super().build()
        # Episodes of a group share s0, so their own baseline would cancel B(s0, l) exactly.
        self.baseline = None
        if self.group_size == 1:
            policy = self.policy
            extras = len(policy.extras)
            self.baseline = Network(policy.input_shape, extras, len(self.lengths), policy.config)

    @networks_only_autocast
    def training_step(self, batch: Any, batch_idx: int) -> StepOutput:
        episodes = self.collect()
        self.follow_limit(episodes)
        self.measure_signal(episodes)
        updates = (
            (part, rows) for part in self.minibatches(episodes) for rows in self.shuffled_lengths()
        )
        for minibatch, rows in updates:
            if self.update(minibatch, rows):
                break
        return self.conclude(episodes)

    def update(self, episodes: TensorDict, rows: Tensor) -> bool:
        """Lines 8 and 9 of Algorithm 2, for the truncation lengths in `rows`.

        Returns True, and takes no step, if the policy has already moved too far.
        """
        returns = self.at_lengths(episodes["next", "return"], rows)  # [episode, length]
        output = self.policy_output(episodes)
        log_ratio = (self.log_prob(episodes, output) - episodes["log_prob"]) * episodes["mask"]
        if self.trust_region.is_left(log_ratio.detach()[episodes["mask"]]):
            return True
        ratio = ratio_from(self.at_lengths(log_ratio.cumsum(1), rows))
        signal = self.signal(returns, rows)

        self.quantile_step(returns, rows, ratio)

        baseline_loss = signal.new_zeros(())
        if self.baseline is not None:
            signal = signal - self.baseline(episodes["inputs"][:, 0])[:, rows]
            baseline_loss = signal.square().mean()
        advantage = self.scaled_advantage(signal.detach(), rows)
        if self.limiter:
            advantage = self.limiter.mix(advantage, episodes["safety"][:, -1:])
        surrogate = clipped_surrogate(ratio, advantage, self.config.clip)
        self.descend(
            baseline_loss - surrogate - self.entropy_gain(output, self.config.entropy_bonus)
        )
        self.diagnostics.update(ratio_diagnostics(ratio, self.config.clip))
        return False

    def measure_signal(self, episodes: TensorDict) -> None:
        signal = self.signal(self.at_lengths(episodes["next", "return"]), slice(None))
        self._batch_spread = spread(minus_group_baseline(signal, self.group_size))
        if self.limiter:
            episodes["safety"] = self.limiter.advantage(self.group_size)[:, None].expand(
                episodes.shape
            )

    def scaled_advantage(self, signal: Tensor, rows: Tensor) -> Tensor:
        """Scaled by the whole batch: a minibatch's own spread would mute a rare, large loss."""
        signal = minus_group_baseline(signal, self.group_size)
        if not self.config.normalize_advantages:
            return signal
        # The floor binds only if the quantile has moved far since the batch was measured.
        floor = spread(signal) / math.sqrt(self.config.minibatch_count())
        centred = signal - signal.mean(0) if len(signal) > 1 else signal
        return centred / self._batch_spread[rows].maximum(floor)

    def shuffled_lengths(self) -> tuple[Tensor, ...]:
        """Line 5: the rows of T0..T in random order, split among the updates."""
        order = torch.randperm(len(self.lengths), generator=self.common_generator)
        return order.to(self.device).split(self.config.lengths_per_update or len(order))

    def minibatches(self, episodes: TensorDict) -> Iterator[TensorDict]:
        """Whole groups of episodes. The first pass needs no shuffle: they are independent."""
        needed = episodes.select(
            "inputs",
            "choice",
            "log_prob",
            "mask",
            "action_mask",
            "safety",
            ("next", "return"),
            strict=False,
        )
        group_size = self.group_size
        groups = len(episodes) // group_size
        size = group_size * math.ceil(groups / self.config.minibatch_count())
        for epoch in range(self.config.epochs):
            if epoch:
                order = torch.randperm(groups, generator=self.generator, device=self.device)
                members = torch.arange(group_size, device=self.device)
                needed = needed[(order[:, None] * group_size + members).flatten()]
            yield from needed.split(size)
