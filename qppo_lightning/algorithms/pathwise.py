"""Gradients through the simulator. This algorithm is ours, not the paper's.

The gradient of a quantile is the mean gradient of the returns that lie at it, and that of any
distortion measure is a weighted mean of the returns' gradients. The weights are the slope of the
objective's smoothed utility.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor

from qppo_lightning.algorithms.base import Algorithm, StepOutput, networks_only_autocast
from qppo_lightning.algorithms.limiting import Limiter
from qppo_lightning.algorithms.losses import spread
from qppo_lightning.algorithms.quantile import smoothing_width
from qppo_lightning.config.algorithms import PathwiseConfig
from qppo_lightning.envs.base import Simulator
from qppo_lightning.errors import InputError
from qppo_lightning.policies.heads import GaussianHead
from qppo_lightning.risk import quantile
from qppo_lightning.rollout import episode_totals, join, rollout
from qppo_lightning.seeding import Stream, make_generator

_INSTEAD = "Use algo=qppo_gae, which needs no gradients."


class Pathwise(Algorithm[PathwiseConfig]):
    """Back-propagates the objective through a differentiable simulator. It does not explore."""

    config_class = PathwiseConfig

    def build(self) -> None:
        if not (self.simulator.differentiable and isinstance(self.policy.head, GaussianHead)):
            raise InputError(
                "algo=pathwise needs a Simulator with differentiable = True, and actions that are "
                f"amounts, not choices. {_INSTEAD}"
            )
        self.policy.head.log_std.requires_grad_(False)  # it plays no part in training
        try:
            episodes = self.play(2, make_generator(Stream.WARMUP))
        except RuntimeError as error:
            if "requires grad" not in str(error):
                raise
            raise InputError(
                f"The simulator's step drops the gradient ({error}) {_INSTEAD}"
            ) from None
        totals = episode_totals(self.simulator, episodes)
        needed = {"rewards carry": totals["return"]}
        if self.limit:
            needed[f"{self.limit.of} carries"] = self.limit.totals(totals)
        for what, values in needed.items():
            if not values.requires_grad:
                raise InputError(f"The simulator's {what} no gradient from the action. {_INSTEAD}")

    @networks_only_autocast
    def training_step(self, batch: Any, batch_idx: int) -> StepOutput:
        episodes = self.play(self.next_batch_size(), self.generator, self.config.soften_actions)
        self.follow_limit(episodes)
        gain, unit = (
            self.gain(episodes),
            spread(self.gather(episodes["next", "return"][:, -1].detach())),
        )
        if limiter := self.limiter:
            gain = limiter.mix(gain, limiter.exchange * self.safety(limiter))
            unit = limiter.mix(unit, limiter.exchange * limiter.width)
        if self.config.normalize_advantages:
            gain = gain / unit
        overshoot = self.policy.head.overshoot(episodes["output"][episodes["mask"]])
        self.descend(self.config.bound_penalty * overshoot - gain)
        return self.conclude(episodes.detach())

    def warm_start(self, episodes: TensorDict) -> None:
        """A limit's multiplier starts where its gradient is as large as the objective's."""
        if limiter := self.limiter:
            episodes = self.play(len(episodes), self._generator(Stream.WARMUP, self.global_rank))
            limiter.follow(self.simulator, episodes, self.gather, 0.0)
            sizes = [
                torch.autograd.grad(term, self.policy.network.output.weight, retain_graph=True)[
                    0
                ].norm()
                for term in (self.gain(episodes), self.safety(limiter))
            ]
            of_gain, of_safety = self.average(torch.stack(sizes))
            limiter.exchange.fill_(of_gain / of_safety if min(of_gain, of_safety) > 0 else 1.0)

    def gain(self, episodes: TensorDict) -> Tensor:
        """A term whose gradient is that of the objective."""
        returns = episodes["next", "return"][:, -1]
        return (self.weights(returns.detach()) * returns).mean()

    def safety(self, limiter: Limiter) -> Tensor:
        """A term whose gradient is that of the limited measure."""
        return (self.slopes(limiter.utility, limiter.signed) * limiter.signed).mean()

    def play(self, count: int, generator: torch.Generator, soften: bool = False) -> TensorDict:
        """Episodes of the deterministic policy, whose returns depend on its parameters."""
        if (mirror := self.collector.mirror) is None:
            return self._play_in(self.simulator, count, generator, soften)
        start, worlds = generator.get_state(), (self.simulator, mirror)
        return join(
            *(self._play_in(w, count // 2, generator.set_state(start), soften) for w in worlds)
        )

    def _play_in(
        self, world: Simulator, count: int, generator: torch.Generator, soften: bool
    ) -> TensorDict:
        policy, steps = self.policy, []

        def act(observation: Tensor, time: Tensor, return_so_far: Tensor) -> Tensor:
            inputs = policy.scale(policy.features(observation, time, return_so_far))
            steps.append((inputs.detach(), policy.network(inputs)))
            output = steps[-1][1]
            return policy.head.action(policy.head.soften(output, generator) if soften else output)

        discount = self.task.discount
        episodes = rollout(world, act, count, generator, discount, gradients=True)
        inputs, output = (torch.stack(part, 1) for part in zip(*steps, strict=True))
        return episodes.update({"inputs": inputs, "output": output})

    def weights(self, returns: Tensor) -> Tensor:
        """How much each of this process's returns counts. Over all processes, their mean is 1."""
        everyone = self.gather(returns)
        quantiles = torch.stack([quantile(everyone, level) for level in self.objective.levels])
        width = smoothing_width(self.config, everyone, self.spent)
        return self.slopes(lambda own: self.objective.utility(own, quantiles, width), returns)

    def slopes(self, utility: Callable[[Tensor], Tensor], totals: Tensor) -> Tensor:
        """The utility's slope at each total, over the mean slope of all processes."""
        totals = totals.detach().clone().requires_grad_()
        (slopes,) = torch.autograd.grad(utility(totals).sum(), totals)
        return slopes / self.average(slopes.mean())
