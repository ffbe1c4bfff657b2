"""Batches of episodes for an update: their size, and the luck that their episodes share."""

import dataclasses
import functools
import warnings
from typing import TypeVar

import torch
from gymnasium import spaces
from tensordict import TensorDict

from qppo_lightning.algorithms.schedules import Progress
from qppo_lightning.config.algorithms import AlgorithmConfig
from qppo_lightning.config.run import Task
from qppo_lightning.envs.base import Simulator
from qppo_lightning.errors import InputError, QppoWarning
from qppo_lightning.policies.policy import Policy
from qppo_lightning.rollout import join, part_sizes, rollout, sample_episodes
from qppo_lightning.seeding import Stream, isolate_rng, make_generator, seed_globals

Config = TypeVar("Config", bound=AlgorithmConfig)
_BATCH_STEPS, _FEWEST_EPISODES, _FEWEST_BATCHES = 2**14, 32, 100
_PLENTY, _PLENTY_IN_THE_TAIL = 1_024, 100
_PROBED_DRAWS, _GROUP_SIZE = 8, 2


def suitable_batch(horizon: int, task: Task, progress: Progress) -> int:
    """Episodes that hold a steady number of steps, and leave a set budget enough updates."""
    length = progress.env_steps / progress.episodes if progress.episodes else horizon
    # Episodes are padded to the longest, so the horizon bounds a batch's memory.
    size = _BATCH_STEPS / max(length, horizon / 8)
    if task.episodes is not None:
        size = min(size, task.episodes / _FEWEST_BATCHES)
    plenty = max(_PLENTY, _PLENTY_IN_THE_TAIL / task.rarest_tail)
    return int(min(max(size, _FEWEST_EPISODES), plenty))


class Collector:
    """Plays the sampled policy in groups that share their luck."""

    def __init__(self, simulator: Simulator, policy: Policy) -> None:
        self.simulator, self.policy = simulator, policy
        self.replays = False
        """Whether a group is the same draws played again, since `reset` does not share them."""
        self.detected = False
        """Whether the groups were detected, so that nobody vouches for their use."""
        self.mirror: Simulator | None = None

    def prepare(self, config: Config) -> Config:
        """The settings with a definite `group_size`. A trial play names a simulator's faults."""
        self.mirror = self.simulator.mirrored() if config.mirror_market else None
        if config.mirror_market and self.mirror is None:
            message = "algo.mirror_market has no effect here: the simulator has no mirror."
            warnings.warn(message, QppoWarning, stacklevel=3)
        with isolate_rng():
            seed_globals()
            if not isinstance(self.simulator.action_space, spaces.Box):
                self.simulator.reset(1, make_generator(Stream.WARMUP), 1)
                self.policy.masked = self.simulator.action_masks() is not None
            if config.group_size is not None:
                return config
            first, again = self._trial(1), self._trial(1)
            self.detected = first.equal(again)
            self.replays = self.detected and not self._shares_within_groups()
        return dataclasses.replace(config, group_size=_GROUP_SIZE if self.detected else 1)

    def sample(
        self,
        config: AlgorithmConfig,
        count: int,
        generator: torch.Generator,
        discount: float,
        steps: int | None,
    ) -> TensorDict:
        """`count` episodes, with the members of a group next to each other."""
        size, start = config.group_size or 1, generator.get_state()
        play = functools.partial(
            sample_episodes,
            policy=self.policy,
            discount=discount,
            group_size=1 if self.replays else size,
            antithetic=config.antithetic,
            steps=steps,
            hold_noise=config.holds_noise(),
        )
        worlds = [self.simulator, self.mirror] if self.mirror else [self.simulator]
        replays = size if self.replays else 1
        share = max(count // (len(worlds) * replays), 1)
        parts = [
            play(world, episodes=share, generator=generator.set_state(start), replay=replay)
            for replay in range(replays)
            for world in worlds
        ]
        episodes = join(*parts) if len(parts) > 1 else parts[0]
        if self.replays:
            return episodes[torch.arange(len(episodes)).view(replays, -1).T.flatten()]
        return episodes

    def _shares_within_groups(self) -> bool:
        try:
            paired = self._trial(2)
        except InputError:  # as a TorchRL environment does
            return False
        return paired[::2].equal(paired[1::2])

    def _trial(self, group_size: int) -> torch.Tensor:
        """All that happens on fixed seeds, under random actions that a group has in common."""
        noise = make_generator(Stream.WARMUP)
        head, draws = self.policy.head, part_sizes(self.simulator, _PROBED_DRAWS, training=True)[0]

        def act(*state: torch.Tensor) -> torch.Tensor:
            mask = state[3][::group_size] if state[3:] else None
            output = head.restrict(torch.zeros(draws, head.outputs), mask)
            choice = head.sample(output, noise, antithetic=False)
            if mask is not None and not mask.repeat_interleave(group_size, 0).equal(state[3]):
                raise InputError("The group does not share its luck.")
            return head.action(choice).repeat_interleave(group_size, 0)

        luck = make_generator(Stream.WARMUP, 0, 0, 0)
        played = rollout(self.simulator, act, draws * group_size, luck, 1, group_size)["next"]
        return torch.cat([played["observation"].flatten(1), played["reward"]], 1)
