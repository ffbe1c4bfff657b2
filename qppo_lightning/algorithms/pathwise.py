"""Gradients through the simulator. This algorithm is ours, not the paper's.

The gradient of a quantile is the mean gradient of the returns that lie at it, and that of any
distortion measure is a weighted mean of the returns' gradients. The weights are the slope of the
objective's smoothed utility.
"""

from collections.abc import Callable
from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor

from qppo_lightning.algorithms.base import Algorithm, StepOutput, networks_only_autocast
from qppo_lightning.algorithms.lagrangian import LimitTerm
from qppo_lightning.algorithms.losses import floored_std
from qppo_lightning.algorithms.quantile import smoothing_width
from qppo_lightning.config.algorithms import PathwiseConfig
from qppo_lightning.envs.base import Simulator
from qppo_lightning.envs.seeding import Stream, make_generator
from qppo_lightning.errors import UnsuitedError
from qppo_lightning.policies.heads import GaussianHead
from qppo_lightning.policies.memory import Memory
from qppo_lightning.risk import quantile
from qppo_lightning.rollouts.actors import base_actor
from qppo_lightning.rollouts.batches import join
from qppo_lightning.rollouts.episodes import episode_totals, rollout

_INSTEAD = "Use algo=qppo_gae, which needs no gradients."


class Pathwise(Algorithm[PathwiseConfig]):
    """Back-propagates the objective through a differentiable simulator. It does not explore."""

    config_class = PathwiseConfig

    def build(self) -> None:
        if not (self.simulator.differentiable and isinstance(self.policy.head, GaussianHead)):
            raise UnsuitedError(
                "algo=pathwise needs a Simulator with differentiable = True, and actions that are "
                f"one array of amounts, not choices. {_INSTEAD}"
            )
        self.policy.head.log_std.requires_grad_(False)  # it plays no part in training
        try:
            episodes = self.play(2, make_generator(Stream.WARMUP))
        except RuntimeError as error:
            if "requires grad" not in str(error):
                raise
            raise UnsuitedError(
                f"The simulator's step drops the gradient ({error}) {_INSTEAD}"
            ) from None
        totals = episode_totals(self.simulator, episodes)
        needed = {"rewards carry": totals["return"]}
        for limit in self.limits:
            needed[f"{limit.of} carries"] = limit.totals(totals)
        for what, values in needed.items():
            if not values.requires_grad:
                raise UnsuitedError(
                    f"The simulator's {what} no gradient from the action. {_INSTEAD}"
                )

    @networks_only_autocast
    def training_step(self, batch: Any, batch_idx: int) -> StepOutput:
        count = self.collector.batch_size()
        episodes = self.play(count, self.generator, self.config.soften_actions)
        self.multiplier_step(episodes)
        surrogate = self.surrogate(episodes)
        scale = floored_std(self.gather(episodes["next", "return"][:, -1].detach()))
        if lagrangian := self.lagrangian:
            terms = lagrangian.terms
            for_limits = [term.exchange * self.limit_surrogate(term) for term in terms]
            surrogate = lagrangian.mix(surrogate, lagrangian.average(for_limits))
            widths = [term.exchange * term.width for term in terms]
            scale = lagrangian.mix(scale, lagrangian.average(widths))
        policy_loss = -(surrogate / scale if self.config.normalize_advantages else surrogate)
        overshoot = self.policy.head.overshoot(episodes["output"][episodes["mask"]])
        self.optimize(policy_loss + self.config.bound_penalty * overshoot)
        self.diagnostics.add_losses(policy_loss=policy_loss)
        return self.finish_iteration(episodes.detach())

    def warm_start(self, episodes: TensorDict) -> None:
        """A limit's multiplier starts where its gradient is as large as the objective's."""
        if lagrangian := self.lagrangian:
            counters = (Stream.WARMUP, self.task.seed, self.global_rank)
            episodes = self.play(len(episodes), make_generator(*counters, device=self.device))
            lagrangian.step(self, episodes, decay=0.0)
            terms = self.surrogate(episodes), *map(self.limit_surrogate, lagrangian.terms)
            weight = self.policy.network.output.weight
            norms = [torch.autograd.grad(t, weight, retain_graph=True)[0].norm() for t in terms]
            of_objective, *of_limits = self.all_reduce_mean(torch.stack(norms))
            for term, of_limit in zip(lagrangian.terms, of_limits, strict=True):
                if min(of_objective, of_limit) > 0:
                    term.exchange.fill_(of_objective / of_limit)

    def surrogate(self, episodes: TensorDict) -> Tensor:
        """A term whose gradient is that of the objective."""
        returns = episodes["next", "return"][:, -1]  # [episode]
        return (self.weights(returns.detach()) * returns).mean()

    def limit_surrogate(self, term: LimitTerm) -> Tensor:
        """A term whose gradient is that of the limited measure."""
        return (self.slopes(term.utility, term.signed) * term.signed).mean()

    def play(self, count: int, generator: torch.Generator, soften: bool = False) -> TensorDict:
        """Episodes of the deterministic policy, whose returns depend on its parameters."""
        simulators, start = self.collector.simulators, generator.get_state()
        share = count // len(simulators)
        parts = [self._play_in(s, share, generator.set_state(start), soften) for s in simulators]
        return join(*parts)

    def _play_in(
        self, simulator: Simulator, count: int, generator: torch.Generator, soften: bool
    ) -> TensorDict:
        policy, outputs = self.policy, []
        memory, base = Memory(), base_actor(policy, simulator)

        def act(observation: Tensor, time: Tensor, return_so_far: Tensor) -> Tensor:
            inputs = policy.scale(policy.features(observation, time, return_so_far))
            output, base_action = policy.network(inputs, memory), base(observation, time, None)
            outputs.append(output)
            raw_action = policy.head.soften(output, generator, base_action) if soften else output
            return policy.action(raw_action, base_action)

        discount = self.task.discount
        episodes = rollout(simulator, act, count, generator, discount, gradients=True)
        return episodes.update({"output": torch.stack(outputs, 1)})

    def weights(self, returns: Tensor) -> Tensor:
        """How much each of this process's returns counts. Over all processes, their mean is 1."""
        gathered = self.gather(returns)
        quantiles = torch.stack([quantile(gathered, level) for level in self.objective.levels])
        width = smoothing_width(self.config, gathered, self.progress_fraction)
        return self.slopes(lambda own: self.objective.utility(own, quantiles, width), returns)

    def slopes(self, utility: Callable[[Tensor], Tensor], totals: Tensor) -> Tensor:
        """The utility's slope at each total, over the mean slope of all processes."""
        totals = totals.detach().clone().requires_grad_()
        (slopes,) = torch.autograd.grad(utility(totals).sum(), totals)
        return slopes / self.all_reduce_mean(slopes.mean())
