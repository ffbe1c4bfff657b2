"""QPPO with credit for each step. This algorithm is ours, not the paper's.

A critic predicts the chance of ending above the tracked quantile, and an action is credited
with the change in that chance. The critic's network gives a centre and a spread for the return
still to come. The chance follows from those, the return so far and the quantile, so the
network need not learn again whenever the quantile moves.
"""

from __future__ import annotations

from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor

from qppo_lightning.algorithms.base import StepOutput, networks_only_autocast
from qppo_lightning.algorithms.quantile import make_tracker, smoothing_width
from qppo_lightning.algorithms.schedules import quantile_step_size
from qppo_lightning.algorithms.stepwise import Steps, StepwiseAlgorithm
from qppo_lightning.config.algorithms import QPPOGAEConfig
from qppo_lightning.policies.networks import Network


class QPPOGAE(StepwiseAlgorithm[QPPOGAEConfig]):
    """QPPO with a critic that credits each action for its effect on the objective."""

    config_class = QPPOGAEConfig

    def build(self) -> None:
        super().build()
        self.tracker = make_tracker(self.config, self.objective)
        policy = self.policy
        self.critic = Network(policy.input_shape, len(policy.extras) + 2, 2, policy.config)

    def warm_start(self, episodes: TensorDict) -> None:
        super().warm_start(episodes)
        self.tracker.warm_start(self.gather(episodes["next", "return"][:, -1:]))

    @networks_only_autocast
    def training_step(self, batch: Any, batch_idx: int) -> StepOutput:
        episodes = self.collect()
        self.follow_limit(episodes)
        returns = self.gather(episodes["next", "return"][:, -1:])
        self.tracker.step(returns, quantile_step_size(self.config, self.progress))
        advantage, for_critic = self.credit(episodes)
        self.clipped_steps(episodes, advantage, for_critic)
        self.diagnostics["tracked_quantile"] = self.tracker.nearest(self.task.alpha)
        return self.conclude(episodes)

    @torch.no_grad()
    def credit(self, episodes: TensorDict) -> tuple[Tensor, Steps]:
        """Each step's advantage, [episode, time], and what the critic learns from."""
        returns = episodes["next", "return"][:, -1]
        quantiles, decay = self.tracker.estimate[0], self.config.gae_lambda
        width = smoothing_width(self.config, returns, self.spent)
        self._width = returns.new_tensor(1e-12) if width is None else width
        signal = self.objective.utility(returns, quantiles, width)
        self._signal_variance = signal.var(correction=0) + 1e-4 * signal.square().mean() + 1e-12

        mean, std = self.remaining_scale(episodes)
        weight = (self.task.discount ** episodes["time"][0]).clamp(min=1e-12)
        steps = {"centre": episodes["return"] + weight * mean, "unit": weight * std}
        lead = (steps["centre"] - quantiles[len(quantiles) // 2]) / (
            returns.std(correction=0) + 1e-8
        )
        extras = [self.clock(episodes["time"]), lead.clamp(-5, 5).unsqueeze(-1) / 2]
        steps["state"] = torch.cat([episodes["inputs"], *extras], -1)
        output = self.at_every_step(self.critic, steps["state"], episodes["mask"])

        chance = self.chance(output, steps)
        last = episodes["next", "terminated"] | episodes["next", "truncated"]
        advantage = self.gae(episodes, last * signal[:, None], chance, 1.0, decay)
        steps["chance"] = chance + advantage

        value = mean + std * output[..., 0]
        surprise = self.gae(episodes, episodes["next", "reward"], value, self.task.discount, decay)
        steps["deviation"] = output[..., 0] + surprise / std
        return advantage, steps

    def chance(self, output: Tensor, steps: Steps) -> Tensor:
        """The expected final signal; for the quantile, the chance to end above it, less one."""
        centre = steps["centre"] + steps["unit"] * output[..., 0]
        spread = torch.hypot(steps["unit"] * output[..., 1].clamp(-6, 3).exp(), self._width)
        return self.objective.utility(centre, self.tracker.estimate[0], spread)

    def critic_loss(self, steps: Steps) -> Tensor:
        """Fit the chance. The return's own TD error anchors the centre far from the quantile."""
        output = self.critic.in_parts(steps["state"])
        chance_error = (self.chance(output, steps) - steps["chance"]).square().mean()
        centre_error = (output[:, 0] - steps["deviation"]).square().mean()
        return chance_error / self._signal_variance + centre_error
