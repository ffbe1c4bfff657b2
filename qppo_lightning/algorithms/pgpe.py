"""Policy gradients with parameter-based exploration (Sehnke and others, 2010), for any objective.

Noise on each action averages out over a long episode, and drowns in its shocks. Noise on the
weights lasts for the whole episode.
"""

from typing import Any

import torch
from tensordict import TensorDict
from torch import Tensor
from torch.func import functional_call, vmap

from qppo_lightning.algorithms.base import Algorithm, StepOutput, networks_only_autocast
from qppo_lightning.config.algorithms import PGPEConfig
from qppo_lightning.envs.base import Simulator
from qppo_lightning.envs.spaces import choice_counts
from qppo_lightning.errors import UnsuitedError
from qppo_lightning.policies.networks import FLAT_BODIES
from qppo_lightning.risk import quantile
from qppo_lightning.rollouts.actors import Actor, base_actor
from qppo_lightning.rollouts.batches import join, valid_steps
from qppo_lightning.rollouts.episodes import part_sizes, rollout

Weights = dict[str, Tensor]
_BATCHES_KEPT, _LEAST_NOISE = 4, 0.1
_FOR_AMOUNTS, _FOR_CHOICES = 0.3, 0.6  # a choice changes only once the noise tips it


class PGPE(Algorithm[PGPEConfig]):
    """Search in the policy's weights. The two episodes of a pair have opposite noise on them."""

    config_class = PGPEConfig

    def build(self) -> None:
        if self.policy.config.body not in FLAT_BODIES:
            raise UnsuitedError("algo=pgpe needs policy.body=mlp, temporal or shared.")
        self.policy.head.requires_grad_(False)
        self.recent: list[Tensor] = []
        config = self.config
        usual = _FOR_CHOICES if choice_counts(self.policy.action_space) else _FOR_AMOUNTS
        self.perturbation = config.perturbation or usual
        # No step is longer than a pair lies apart: a batch says nothing of the weights beyond.
        apart = 2 * self.perturbation * sum(map(len, self.policy.network.parameters())) ** 0.5
        config.max_grad_norm = config.max_grad_norm or apart / config.lr

    @networks_only_autocast
    def training_step(self, batch: Any, batch_idx: int) -> StepOutput:
        centre = dict(self.policy.network.named_parameters())
        pairs = self.collector.batch_size(multiple=1 + self.config.linked_episodes() % 2) // 2
        noise = {name: self.noise_like(own, pairs) for name, own in centre.items()}
        size = self.perturbation * max(self.decay, _LEAST_NOISE)
        mirrored = {k: torch.stack([own, -own], 1).flatten(0, 1) for k, own in noise.items()}
        episodes = self.play({k: centre[k].detach() + size * own for k, own in mirrored.items()})

        utility, span = self.utility(episodes["next", "return"][:, -1])  # [episode]
        lead = utility[::2] - utility[1::2]  # [pair]
        norm = self.all_reduce_sum(lead.square().sum()).sqrt()
        lead = lead / (norm + 1e-3 * span + 1e-30)  # a batch that misses the tail moves little
        # A linear loss hands the step to Lightning, which averages it over the processes.
        steps = {name: torch.tensordot(lead, own, 1) for name, own in noise.items()}
        gain = torch.stack([(centre[name] * step).sum() for name, step in steps.items()]).sum()
        penalty = self.config.bound_penalty * self.overshoot(episodes)
        self.optimize(penalty - gain * self.trainer.world_size)
        return self.finish_iteration(episodes)

    def noise_like(self, parameter: Tensor, pairs: int) -> Tensor:
        """[pair, *shape]. It moves a layer's output by about 1, however many inputs that has."""
        noise = torch.randn(pairs, *parameter.shape, generator=self.generator, device=self.device)
        return noise / parameter[0].numel() ** 0.5

    def utility(self, returns: Tensor) -> tuple[Tensor, Tensor]:
        """The objective's, around the quantiles of the last few batches, and its span in those."""
        self.recent = [*self.recent, self.gather(returns).cpu()][-_BATCHES_KEPT:]
        recent = torch.cat(self.recent).to(returns)
        quantiles = torch.stack([quantile(recent, level) for level in self.objective.levels])
        width = (0.05 + 0.25 * self.decay) * recent.std(correction=0)
        both = torch.cat([returns, recent.min()[None], recent.max()[None]])
        utility = self.objective.utility(both, quantiles, width.clamp(min=1e-12))
        return utility[:-2], utility[-1] - utility[-2]

    def overshoot(self, episodes: TensorDict) -> Tensor | float:
        """How far the actions lie past their bounds, where no noise would change them."""
        policy, steps = self.policy, (episodes[key] for key in ("observation", "time", "return"))
        features = valid_steps(policy.features(*steps), episodes["mask"])
        return policy.head.overshoot(policy.network.in_parts(policy.scale(features)))

    def play(self, weights: Weights) -> TensorDict:
        """An episode of the deterministic policy for each row of the weights, in one batch."""
        count = len(weights["output.bias"])

        def play_part(
            simulator: Simulator, episodes: int, replay: int, **options: Any
        ) -> TensorDict:
            rows = torch.arange(replay, count, count // episodes)
            parts = []
            for own in rows.split(part_sizes(simulator, episodes, training=True)):
                actor = self.actor({name: values[own] for name, values in weights.items()})
                discount = self.task.discount
                parts.append(rollout(simulator, actor, len(own), discount=discount, **options))
            return join(*parts)

        return self.collector.in_groups(play_part, count, self.generator)

    def actor(self, weights: Weights) -> Actor:
        policy, base = self.policy, base_actor(self.policy, self.simulator)
        networks = vmap(lambda own, row: functional_call(policy.network, own, row[None])[0])

        def act(seen: Tensor, time: Tensor, earned: Tensor, mask: Tensor | None = None) -> Tensor:
            output = networks(weights, policy.scale(policy.features(seen, time, earned)))
            raw_action = policy.head.mode(policy.head.restrict(output, mask))
            return policy.action(raw_action, base(seen, time, None))

        return act

    def get_extra_state(self) -> dict[str, Any]:
        return {**super().get_extra_state(), "recent": self.recent}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.recent = state["recent"]
