"""The part that PPO and QPPO-GAE share: a critic, GAE, and a ratio clipped at every step."""

import abc
from collections.abc import Iterator
from typing import TypeVar

import torch
from tensordict import TensorDict
from torch import Tensor
from torchrl.objectives.value.functional import generalized_advantage_estimate

from qppo_lightning.algorithms import losses
from qppo_lightning.algorithms.collector import all_tie
from qppo_lightning.algorithms.policy_gradient import PolicyGradient
from qppo_lightning.config.algorithms import GAEConfig
from qppo_lightning.envs.packing import append_columns
from qppo_lightning.policies.networks import Network
from qppo_lightning.rollouts.batches import pad_steps, valid_steps

Config = TypeVar("Config", bound=GAEConfig)
Steps = dict[str, Tensor]
_MINIBATCH_STEPS = 2_048


def bounded(standardised: Tensor) -> Tensor:
    """A critic's target. After tied batches the deviation is near zero, and a success far out."""
    return standardised.clamp(-100, 100)


class ActorCritic(PolicyGradient[Config]):
    """The critic predicts the return to go, as a deviation from its usual size."""

    critic: Network
    remaining_mean: Tensor  # of the return to go, [time]
    remaining_std: Tensor

    def build(self) -> None:
        super().build()
        self.register_buffer("remaining_mean", torch.zeros(self.simulator.horizon))
        self.register_buffer("remaining_std", torch.ones(self.simulator.horizon))

    @property
    def gamma(self) -> float:
        """The discount that assigns credit."""
        return self.config.credit_discount(self.task.discount, self.simulator.horizon)

    @property
    def critic_discount(self) -> float:
        """The tail rests on the whole return, so its critic takes the objective's discount."""
        return self.gamma if self.config.maximises_mean else self.task.discount

    @abc.abstractmethod
    def critic_loss(self, steps: Steps) -> Tensor: ...

    def warm_start(self, episodes: TensorDict) -> None:
        super().warm_start(episodes)
        self.track_return_to_go(episodes, rate=1.0)

    def track_return_to_go(self, episodes: TensorDict, rate: float = 0.2) -> None:
        """Follow the mean and deviation of the return to go: by step, if lengths are fixed."""
        reward, mask = episodes["next", "reward"], episodes["mask"]
        to_go = self.gae(episodes, reward, torch.zeros_like(reward), self.critic_discount, 1.0)
        sums = torch.stack([mask, to_go.double(), to_go.double().square()]).sum(1)
        sums = sums if self.simulator.fixed_length else sums.sum(1, keepdim=True)
        count, first, second = self.all_reduce_sum(sums)
        mean = first / count
        std = (second / count - mean.square()).clamp(min=0).sqrt()
        std = std + 0.05 * std.mean() + 1e-4 * mean.abs().mean() + 1e-8
        self.remaining_mean.lerp_(mean.float(), rate)
        self.remaining_std.lerp_(std.float(), rate)

    def return_to_go_scale(self, episodes: TensorDict) -> tuple[Tensor, Tensor]:
        shape = episodes.shape
        mean, std = self.remaining_mean[: shape[1]], self.remaining_std[: shape[1]]
        return mean.expand(shape), std.expand(shape)

    def clock(self, time: Tensor) -> Tensor:
        """The time as a critic's input, from -2 at the start to 2 at the horizon."""
        return (4 * time / self.simulator.horizon - 2).unsqueeze(-1)

    @torch.no_grad()
    def at_every_step(self, network: Network, inputs: Tensor, mask: Tensor) -> Tensor:
        """[episode, time, features] -> [episode, time, outputs], skipping the padding."""
        return pad_steps(network.in_parts(valid_steps(inputs, mask)), mask)

    def gae(
        self, episodes: TensorDict, reward: Tensor, value: Tensor, gamma: float, gae_lambda: float
    ) -> Tensor:
        """TorchRL's GAE, [episode, time]. Nothing follows an episode's last step."""
        value = value * episodes["mask"]
        next_value = torch.nn.functional.pad(value[:, 1:], (0, 1))
        done = episodes["next", "terminated"] | episodes["next", "truncated"]
        columns = (x.unsqueeze(-1) for x in (value, next_value, reward, done))
        return generalized_advantage_estimate(gamma, gae_lambda, *columns)[0].squeeze(-1)

    def mean_state(self, inputs: Tensor, time: Tensor) -> Tensor:
        """What the critic sees when it values the mean."""
        return append_columns(inputs, self.clock(time))

    @torch.no_grad()
    def mean_advantages(self, episodes: TensorDict) -> tuple[Tensor, Steps]:
        """PPO's advantages, and what the critic learns from. All are [episode, time]."""
        mask, state = episodes["mask"], self.mean_state(episodes["inputs"], episodes["time"])
        mean, std = self.return_to_go_scale(episodes)
        value = mean + std * self.at_every_step(self.critic, state, mask)[..., 0]
        reward = episodes["next", "reward"]
        if goes_on := self.config.bootstrap and not self.simulator.fixed_length:
            reward = reward + self.value_past_truncation(episodes)
        advantage = self.gae(episodes, reward, value, self.gamma, self.config.gae_lambda)
        target = value + advantage
        self.log_explained_variance(value, target, mask)
        if not goes_on:  # as in the objective, later steps count for less
            advantage = advantage * self.task.discount ** episodes["time"]
        return advantage, {"state": state, "target": bounded((target - mean) / std)}

    def mean_critic_loss(self, steps: Steps) -> Tensor:
        return (self.critic.in_parts(steps["state"])[:, 0] - steps["target"]).square().mean()

    @torch.no_grad()
    def value_past_truncation(self, episodes: TensorDict) -> Tensor:
        """The discounted value of what a time limit cut off. A terminal state has none."""
        cut = episodes["next", "truncated"] & ~episodes["next", "terminated"]
        value = torch.zeros_like(episodes["next", "reward"])
        if cut.any():
            time, following = episodes["time"][cut], episodes["next"][cut]
            features = self.policy.features(following["observation"], time, following["return"])
            state = self.mean_state(self.policy.compact(self.policy.scale(features)), time)
            output = self._critic_after(episodes, cut.any(1), state)
            mean, std = self.return_to_go_scale(episodes)
            value[cut] = self.gamma * (mean[cut] + std[cut] * output[:, 0])
        return value

    def _critic_after(self, episodes: TensorDict, cut: Tensor, state: Tensor) -> Tensor:
        """The critic on the state after each `cut` episode. With memory, it sees those first."""
        if not self.policy.network.recurrent:
            return self.critic(state)
        episodes = episodes.select("inputs", "time", "mask")[cut]
        states = torch.cat(
            [self.mean_state(episodes["inputs"], episodes["time"]), state[:, None]], 1
        )
        valid = torch.nn.functional.pad(episodes["mask"], (0, 1), value=True)
        return self.critic(states[valid])[valid.sum(1).cumsum(0) - 1]

    def clipped_update(self, episodes: TensorDict, advantage: Tensor, for_critic: Steps) -> None:
        """PPO's epochs over the valid steps. `advantage` and `for_critic` are [episode, time]."""
        config, groups = self.config, self.collector.groups
        keys = ("inputs", "raw_action", "log_prob", "action_mask")
        batch = {key: episodes[key] for key in keys if key in episodes}
        advantage = losses.minus_group_baseline(advantage, groups.size, fitted=groups.detected)
        if all_tie(episodes["next", "return"][:, -1]):
            advantage = torch.zeros_like(advantage)  # or the critic's errors would end exploration
        batch.update(for_critic, advantage=advantage)
        batch = {key: column.flatten(0, 1) for key, column in batch.items()}  # [step, ...]
        valid = episodes["mask"].flatten().nonzero().squeeze(1)
        if config.normalize_advantages:
            batch["advantage"][valid] = losses.standardise(batch["advantage"][valid])
        if self.lagrangian:  # a total other than the return has no critic, so all steps share it
            for_limit = self.lagrangian.advantage(groups.size).repeat_interleave(episodes.shape[1])
            batch["advantage"] = self.lagrangian.mix(batch["advantage"], for_limit)

        sizes = episodes.shape if self.policy.network.recurrent else [len(episodes)]
        for rows in self.minibatches(valid, *sizes):
            steps = {key: column.index_select(0, rows) for key, column in batch.items()}
            output, log_ratio, policy_loss, value_loss = self.minibatch_losses(steps)
            if self.trust_region.kl_exceeded(log_ratio):
                break
            bonus = self.exploration_bonus(output, config.entropy_bonus)
            self.optimize(policy_loss - bonus + value_loss)
            self.diagnostics.add_losses(policy_loss=policy_loss, value_loss=value_loss)
        self.diagnostics.update(losses.ratio_diagnostics(losses.ratio_from(log_ratio), config.clip))
        self.track_return_to_go(episodes)

    def minibatch_losses(self, steps: Steps) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The policy's output and log-ratio at each step, the clipped loss, and the critic's."""
        head = self.policy.head
        output = self.policy.network.in_parts(steps["inputs"])
        output = head.restrict(output, steps.get("action_mask"))
        log_ratio = head.log_prob(output, steps["raw_action"]) - steps["log_prob"]
        ratio = losses.ratio_from(log_ratio)
        policy_loss = -losses.clipped_surrogate(ratio, steps["advantage"], self.config.clip)
        return output, log_ratio.detach(), policy_loss, self.critic_loss(steps)

    def log_explained_variance(self, value: Tensor, target: Tensor, mask: Tensor) -> None:
        valid = valid_steps(value, mask), valid_steps(target, mask)
        self.diagnostics["explained_variance"] = losses.explained_variance(*valid)

    def minibatches(self, rows: Tensor, episodes: int, length: int = 0) -> Iterator[Tensor]:
        """Shuffled parts of `rows`. Every process gets as many, however short its episodes.

        Given the padded `length` of the episodes, a part holds whole ones, in order.
        """
        config, count = self.config, self.config.minibatch_count()
        most = int(self.gather(rows.new_tensor([len(rows)])).min())
        if not config.maximises_mean:  # Adam would amplify the minibatches that miss a rare tail
            in_tail = self.task.rarest_tail * episodes * self.trainer.world_size
            most = min(most, max(count, int(in_tail)))
        if config.minibatch_episodes is None:  # long episodes pay for more gradient steps
            steps = int(self.all_reduce_sum(rows.new_tensor(len(rows))))
            count = max(count, steps // _MINIBATCH_STEPS)
        steps_each = self.simulator.horizon if self.task.episodes else 1
        for _ in range(config.passes(self.budget * steps_each)):
            units = episodes if length else len(rows)
            order = torch.randperm(units, generator=self.generator, device=self.device)
            for part in order.tensor_split(min(count, most, episodes if length else most)):
                yield rows[torch.isin(rows // length, part)] if length else rows[part]
