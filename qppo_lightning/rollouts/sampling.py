"""Episodes of the stochastic policy, with what an update needs of them."""

import torch
from tensordict import TensorDict
from torch import Tensor

from qppo_lightning.envs.base import Simulator
from qppo_lightning.envs.seeding import draw_seeds
from qppo_lightning.policies.heads import GaussianHead
from qppo_lightning.policies.memory import Memory
from qppo_lightning.policies.policy import Policy
from qppo_lightning.rollouts.actors import base_actor
from qppo_lightning.rollouts.batches import join
from qppo_lightning.rollouts.episodes import part_sizes, rollout


class _Recorder:
    """The stochastic policy as an actor. It keeps what an update needs."""

    def __init__(
        self,
        simulator: Simulator,
        policy: Policy,
        noise: torch.Generator,
        antithetic: bool,
        hold: bool,
    ) -> None:
        self.policy = policy
        self.memory, self.base = Memory(), base_actor(policy, simulator)
        self.noise = noise
        self.antithetic = antithetic
        self._held = noise.get_state() if hold and isinstance(policy.head, GaussianHead) else None
        self._steps: list[tuple[Tensor, Tensor, Tensor]] = []

    def __call__(
        self, observation: Tensor, time: Tensor, return_so_far: Tensor, mask: Tensor | None = None
    ) -> Tensor:
        inputs = self.policy.scale(self.policy.features(observation, time, return_so_far))
        output = self.policy.output(inputs, mask, self.memory)
        if self._held is not None:
            self.noise.set_state(self._held)
        raw_action = self.policy.head.sample(output, self.noise, self.antithetic)
        self._steps.append((self.policy.compact(inputs), output, raw_action))
        return self.policy.action(raw_action, self.base(observation, time, return_so_far))

    @torch.no_grad()
    def record(self) -> dict[str, Tensor]:
        inputs, output, raw_action = (
            torch.stack(part, 1) for part in zip(*self._steps, strict=True)
        )
        log_prob = self.policy.head.log_prob(output.flatten(0, 1), raw_action.flatten(0, 1))
        return {
            "inputs": inputs,
            "raw_action": raw_action,
            "log_prob": log_prob.view(raw_action.shape[:2]),
        }


def sample_episodes(
    simulator: Simulator,
    policy: Policy,
    episodes: int,
    generator: torch.Generator,
    discount: float,
    group_size: int = 1,
    antithetic: bool = False,
    steps: int | None = None,
    hold_noise: bool = False,
    replay: int = 0,
) -> TensorDict:
    """Episodes of the stochastic policy, ready for an update.

    With `hold_noise`, an episode keeps its first Gaussian action noise for all its steps. Each
    `replay` of one generator state meets the same scenarios with other action noise.
    """
    noise = torch.Generator(generator.device).manual_seed(draw_seeds(generator, 1)[0] + replay)
    parts = []
    for count in part_sizes(simulator, episodes, training=True):
        paired = antithetic and group_size % 2 == 0
        sampler = _Recorder(simulator, policy, noise, paired, hold_noise)
        batch = rollout(simulator, sampler, count, generator, discount, group_size, steps)
        parts.append(batch.update(sampler.record()))
    return join(*parts)
