"""The part that PPO and QPPO-GAE share: a critic, GAE, and a ratio clipped at every step."""

from __future__ import annotations

import abc
from collections.abc import Iterator
from typing import TypeVar

import torch
from tensordict import TensorDict
from torch import Tensor
from torchrl.objectives.value.functional import generalized_advantage_estimate

from qppo_lightning.algorithms import losses
from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.config.algorithms import GAEConfig
from qppo_lightning.policies.networks import Network

Config = TypeVar("Config", bound=GAEConfig)
Steps = dict[str, Tensor]
_MINIBATCH_STEPS = 2_048


class StepwiseAlgorithm(Algorithm[Config], abc.ABC):
    """The critic predicts the return still to come, as a deviation from its usual size."""

    remaining_mean: Tensor  # [time]
    remaining_std: Tensor

    def build(self) -> None:
        super().build()
        self.register_buffer("remaining_mean", torch.zeros(self.simulator.horizon))
        self.register_buffer("remaining_std", torch.ones(self.simulator.horizon))

    @abc.abstractmethod
    def critic_loss(self, steps: Steps) -> Tensor: ...

    def warm_start(self, episodes: TensorDict) -> None:
        super().warm_start(episodes)
        self.track_remaining(episodes, rate=1.0)

    def track_remaining(self, episodes: TensorDict, rate: float = 0.2) -> None:
        """Follow the mean and spread of the return to come: per step, if episodes are alike."""
        reward, mask = episodes["next", "reward"], episodes["mask"]
        remaining = self.gae(episodes, reward, torch.zeros_like(reward), self.task.discount, 1.0)
        sums = torch.stack([mask, remaining.double(), remaining.double().square()]).sum(1)
        count, first, second = self.total(
            sums if self.simulator.fixed_length else sums.sum(1, keepdim=True)
        )
        mean = first / count
        std = (second / count - mean.square()).clamp(min=0).sqrt()
        std = std + 0.05 * std.mean() + 1e-4 * mean.abs().mean() + 1e-8
        self.remaining_mean.lerp_(mean.float(), rate)
        self.remaining_std.lerp_(std.float(), rate)

    def remaining_scale(self, episodes: TensorDict) -> tuple[Tensor, Tensor]:
        shape = episodes.shape
        mean, std = self.remaining_mean[: shape[1]], self.remaining_std[: shape[1]]
        return mean.expand(shape), std.expand(shape)

    def clock(self, time: Tensor) -> Tensor:
        """The time as a critic's input, from -2 at the start to 2 at the horizon."""
        return (4 * time / self.simulator.horizon - 2).unsqueeze(-1)

    @torch.no_grad()
    def at_every_step(self, network: Network, inputs: Tensor, mask: Tensor) -> Tensor:
        """[episode, time, features] -> [episode, time, outputs], skipping the padding."""
        rows = inputs.flatten(0, 1) if self.simulator.fixed_length else inputs[mask]
        outputs = network.in_parts(rows)
        if self.simulator.fixed_length:
            return outputs.unflatten(0, mask.shape)
        return outputs.new_zeros((*mask.shape, outputs.shape[1])).index_put_((mask,), outputs)

    def gae(
        self, episodes: TensorDict, reward: Tensor, value: Tensor, discount: float, decay: float
    ) -> Tensor:
        """TorchRL's GAE, [episode, time]. Nothing follows an episode's last step."""
        value = value * episodes["mask"]
        following = torch.nn.functional.pad(value[:, 1:], (0, 1))
        done = episodes["next", "terminated"] | episodes["next", "truncated"]
        columns = (x.unsqueeze(-1) for x in (value, following, reward, done))
        return generalized_advantage_estimate(discount, decay, *columns)[0].squeeze(-1)

    def clipped_steps(self, episodes: TensorDict, advantage: Tensor, for_critic: Steps) -> None:
        """Passes of the clipped surrogate and the critic's loss over the steps that happened."""
        config, head = self.config, self.policy.head
        advantage = losses.minus_group_baseline(advantage, self.group_size, self.collector.detected)
        keys = ("inputs", "choice", "log_prob", "action_mask")
        columns = {key: episodes[key] for key in keys if key in episodes}
        columns.update(for_critic, advantage=advantage)
        columns = {key: column.flatten(0, 1) for key, column in columns.items()}
        happened = episodes["mask"].flatten().nonzero().squeeze(1)
        if config.normalize_advantages:
            columns["advantage"][happened] = losses.standardise(columns["advantage"][happened])
        if self.limiter:  # a total other than the return has no critic, so every step shares it
            safety = self.limiter.advantage(self.group_size).repeat_interleave(episodes.shape[1])
            columns["advantage"] = self.limiter.mix(columns["advantage"], safety)
        for rows in self.minibatches(happened, len(episodes)):
            steps = {key: column.index_select(0, rows) for key, column in columns.items()}
            output = head.restrict(
                self.policy.network.in_parts(steps["inputs"]), steps.get("action_mask")
            )
            log_ratio = head.log_prob(output, steps["choice"]) - steps["log_prob"]
            ratio = losses.ratio_from(log_ratio)
            if self.trust_region.is_left(log_ratio):
                break
            gain = losses.clipped_surrogate(ratio, steps["advantage"], config.clip)
            gain = gain + self.entropy_gain(output, config.entropy_bonus)
            self.descend(self.critic_loss(steps) - gain)
        self.diagnostics.update(losses.ratio_diagnostics(ratio, config.clip))
        self.track_remaining(episodes)

    def minibatches(self, rows: Tensor, episodes: int) -> Iterator[Tensor]:
        """Shuffled parts of `rows`. Every process gets as many, however short its episodes."""
        count = self.config.minibatch_count()
        if self.config.minibatch_episodes is None:  # long episodes pay for more gradient steps
            count = max(count, int(self.total(rows.new_tensor(len(rows)))) // _MINIBATCH_STEPS)
        for _ in range(self.config.epochs):
            order = torch.randperm(len(rows), generator=self.generator, device=self.device)
            yield from rows[order].tensor_split(min(count, episodes))
