"""QPPO with an advantage for each step. This algorithm is ours, not the paper's.

A state's value is the expected final utility: for the quantile, the probability of ending above
it, less one. The critic gives the mean and the standard deviation of the return to go. The value
follows from those, the return so far and the quantile, so the critic need not learn again whenever
the quantile moves.
"""

from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor

from qppo_lightning.algorithms.actor_critic import ActorCritic, Steps, bounded
from qppo_lightning.algorithms.base import StepOutput, networks_only_autocast
from qppo_lightning.algorithms.quantile import make_tracker, smoothing_width
from qppo_lightning.algorithms.schedules import quantile_step_size
from qppo_lightning.config.algorithms import QPPOGAEConfig
from qppo_lightning.envs.packing import append_columns
from qppo_lightning.policies.networks import Network

_BATCHES_TO_FIT_CRITIC = 100


class QPPOGAE(ActorCritic[QPPOGAEConfig]):
    """QPPO with a critic and GAE, which give each action its own advantage for the objective."""

    config_class = QPPOGAEConfig

    def build(self) -> None:
        super().build()
        self.tracker = make_tracker(self.config, self.objective)
        policy = self.policy
        self.critic = Network(policy.observation_space, len(policy.extras) + 2, 2, policy.config)

    def warm_start(self, episodes: TensorDict) -> None:
        super().warm_start(episodes)
        self.tracker.warm_start(self.gather(episodes["next", "return"][:, -1:]))

    @networks_only_autocast
    def training_step(self, batch: Any, batch_idx: int) -> StepOutput:
        episodes = self.collect()
        self.multiplier_step(episodes)
        self.quantile_step(episodes)
        advantage, for_critic = self.compute_advantages(episodes)
        self.clipped_update(episodes, advantage, for_critic)
        self.diagnostics["tracked_quantile"] = self.tracker.nearest(self.task.alpha)
        return self.finish_iteration(episodes)

    def quantile_step(self, episodes: TensorDict) -> None:
        """The paper's eq. 5, the same in every process, from all episodes."""
        returns = self.gather(episodes["next", "return"][:, -1:])
        before = self.tracker.estimate.clone()
        self.tracker.step(returns, quantile_step_size(self.config, self.progress))
        self.tracker.stop_at_sample(returns, before)
        self.tracker.lift_above_ties(returns[:, 0], self.task.alpha)

    @torch.no_grad()
    def compute_advantages(self, episodes: TensorDict) -> tuple[Tensor, Steps]:
        """Each step's advantage, and what the critic learns from. All are [episode, time]."""
        discount, mask = self.task.discount, episodes["mask"]
        practice = min(self.progress_fraction, int(self.tracker.steps) / _BATCHES_TO_FIT_CRITIC)
        gae_lambda = self.config.lambda_at(practice, self.collector.episode_length)
        gae_lambda *= self.gamma / discount
        returns, quantiles = episodes["next", "return"][:, -1], self.tracker.estimate[0]
        width = smoothing_width(self.config, returns, self.progress_fraction)
        utility = self.objective.utility(returns, quantiles, width)  # [episode]
        self._width = returns.new_tensor(1e-12) if width is None else width

        # The critic sees the time, and how far the usual final return lies above the quantile.
        mean, std = self.return_to_go_scale(episodes)
        weight = (discount ** episodes["time"][0]).clamp(min=1e-12)
        steps = {"mean": episodes["return"] + weight * mean, "std": weight * std}
        gap = steps["mean"] - quantiles[len(quantiles) // 2]
        gap = (gap / (returns.std(correction=0) + 1e-8)).clamp(-5, 5).unsqueeze(-1) / 2
        steps["state"] = append_columns(episodes["inputs"], self.clock(episodes["time"]), gap)
        output = self.at_every_step(self.critic, steps["state"], mask)

        # The only reward is the utility, at the last step.
        value = self.state_value(output, steps)
        last = episodes["next", "terminated"] | episodes["next", "truncated"]
        advantage = self.gae(episodes, last * utility[:, None], value, 1.0, gae_lambda)
        steps["value_target"] = value + advantage
        # Where utilities tie, the critic's own errors set the scale of its loss.
        variance = utility.var(correction=0) + 1e-4 * utility.square().mean() + 1e-12
        self._variance = variance.maximum(0.01 * advantage.square().mean())
        self.log_explained_variance(value, steps["value_target"], mask)

        return_to_go = mean + std * output[..., 0]
        td_error = self.gae(
            episodes, episodes["next", "reward"], return_to_go, discount, gae_lambda
        )
        steps["return_target"] = bounded(output[..., 0] + td_error / std)
        return advantage, steps

    def mean_state(self, inputs: Tensor, time: Tensor) -> Tensor:
        return append_columns(inputs, clock := self.clock(time), torch.zeros_like(clock))  # no gap

    def state_value(self, output: Tensor, steps: Steps) -> Tensor:
        """The expected utility of a normal final return, from the critic's `output`."""
        mean = steps["mean"] + steps["std"] * output[..., 0]
        std = torch.hypot(steps["std"] * output[..., 1].clamp(-6, 3).exp(), self._width)
        return self.objective.utility(mean, self.tracker.estimate[0], std)

    def critic_loss(self, steps: Steps) -> Tensor:
        """Fit the value. The return's own TD error anchors the mean far from the quantile."""
        output = self.critic.in_parts(steps["state"])
        value_error = (self.state_value(output, steps) - steps["value_target"]).square().mean()
        return_error = (output[:, 0] - steps["return_target"]).square().mean()
        return value_error / self._variance + return_error
