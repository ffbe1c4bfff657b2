"""Batches of episodes for an update: their size, their collection and their count."""

import functools
import math
from collections.abc import Callable

import torch
from tensordict import TensorDict
from torch import Tensor

from qppo_lightning.algorithms.groups import find_groups
from qppo_lightning.algorithms.module import RLModule
from qppo_lightning.algorithms.schedules import Progress
from qppo_lightning.config.algorithms import AlgorithmConfig
from qppo_lightning.config.run import Task
from qppo_lightning.envs.seeding import Stream, make_generator
from qppo_lightning.errors import suggest, warn
from qppo_lightning.policies.networks import picture_bytes
from qppo_lightning.rollouts.batches import join
from qppo_lightning.rollouts.sampling import sample_episodes

_BATCH_STEPS, _FEWEST_EPISODES, _FEWEST_BATCHES = 2**14, 32, 100
_PLENTY, _PLENTY_IN_THE_TAIL = 1_024, 100
_SCALER_ROWS, _PICTURE_BYTES = 4_096, 2**29
Play = Callable[..., TensorDict]
"""Takes a simulator, and the `episodes`, `generator`, `group_size` and `replay` to play."""


def suitable_batch(horizon: int, task: Task, length: float, picture_bytes: int = 0) -> int:
    """Episodes that hold a steady number of steps, and leave a set budget enough updates."""
    # Episodes are padded to the longest, so the horizon bounds a batch's memory.
    size = _BATCH_STEPS / max(length, horizon / 8)
    if picture_bytes:
        size = min(size, _PICTURE_BYTES / (horizon * picture_bytes))
    if task.episodes is not None:
        size = min(size, task.episodes / _FEWEST_BATCHES)
    plenty = max(_PLENTY, _PLENTY_IN_THE_TAIL / task.rarest_tail)
    return int(min(max(size, _FEWEST_EPISODES), plenty))


def all_tie(returns: Tensor) -> bool:
    """Whether too many returns are equal for that to be chance."""
    return len(returns) >= 16 and bool(returns.min() == returns.max())


class Collector:
    """Plays the stochastic policy, in groups of episodes that have common random numbers."""

    def __init__(self, module: RLModule, config: AlgorithmConfig) -> None:
        self.module, self.simulator, self.policy = module, module.simulator, module.policy
        mirror = self.simulator.mirrored() if config.mirror_market else None
        if config.mirror_market and mirror is None:
            warn("algo.mirror_market has no effect here: the simulator has no mirror.")
        self.simulators = [self.simulator] if mirror is None else [self.simulator, mirror]
        self.groups = find_groups(self.simulator, self.policy, config.group_size)
        self._picture_bytes = picture_bytes(self.policy.observation_space, self.policy.config)
        self.episode_length = float(self.simulator.horizon)
        """The mean number of steps in the last batch's episodes."""
        self.warned: set[str] = set()

    @property
    def batch_episodes(self) -> int:
        """Episodes in the next batch, over all processes."""
        config, task, length = self.module.config, self.module.task, self.episode_length
        size = suitable_batch(self.simulator.horizon, task, length, self._picture_bytes)
        if config.min_batches:
            fewest_episodes, fewest_steps = config.smallest_batch
            fitting = max(self._budget_episodes / config.min_batches, fewest_steps / length)
            size = min(max(int(fitting), fewest_episodes), size)
        return config.episodes_per_batch(task.rarest_tail, size)

    @property
    def _budget_episodes(self) -> float:
        return self.module.budget / (1 if self.module.task.episodes else self.episode_length)

    def batch_size(self, multiple: int = 1) -> int:
        """Episodes for this process: whole groups, and no more than the budget needs."""
        wanted, module = self.batch_episodes, self.module
        if module.task.episodes:
            wanted = min(wanted, max(module.budget - module.progress.episodes, 1))
        return self._share_of(wanted, multiple)

    def sample(
        self, count: int, generator: torch.Generator, steps: int | None = None
    ) -> TensorDict:
        """`count` episodes, to their end or for `steps` steps. A group's members are neighbours."""
        config = self.module.config
        play = functools.partial(
            sample_episodes,
            policy=self.policy,
            discount=self.module.task.discount,
            antithetic=config.antithetic,
            steps=steps,
            hold_noise=config.holds_noise(),
        )
        return self.in_groups(play, count, generator)

    def in_groups(self, play: Play, count: int, generator: torch.Generator) -> TensorDict:
        """Where the simulator cannot form a group itself, its seed is replayed for each member."""
        replays, start = self.groups.size if self.groups.replayed else 1, generator.get_state()
        sizes = {
            "episodes": max(count // (len(self.simulators) * replays), 1),
            "group_size": self.groups.size // replays,
        }
        parts = [
            play(simulator, **sizes, generator=generator.set_state(start), replay=replay)
            for replay in range(replays)
            for simulator in self.simulators
        ]
        episodes = join(*parts)
        if self.groups.replayed:
            return episodes[torch.arange(len(episodes)).view(replays, -1).T.flatten()]
        return episodes

    def collect(
        self, count: int, generator: torch.Generator, steps: int | None = None
    ) -> TensorDict:
        """`sample` on all processes. Once an episode ends early in one, all let lengths vary."""
        episodes = self.sample(count, generator, steps)
        varying = not (self.simulator.fixed_length and episodes["mask"].all())
        flag = torch.tensor(int(varying), device=self.module.device)
        self.simulator.fixed_length = not self.module.all_reduce_sum(flag)
        return episodes

    def warm_up(self) -> TensorDict:
        """Episodes of the untrained policy, which also start the observations' statistics."""
        module = self.module
        wanted = module.config.warmup_episodes
        if module.config.min_batches:  # the budget is small, or the episodes are long
            wanted = min(wanted, int(self._budget_episodes / _FEWEST_BATCHES))
        count = self._share_of(max(wanted, self.batch_episodes))
        counters = (Stream.WARMUP, module.task.seed, module.global_rank)
        episodes = self.collect(count, make_generator(*counters, device=module.device))
        self._update_scaler(episodes)
        for key in filter(self.simulator.never_gave, (own.of for own in module.task.all_limits)):
            hint = suggest(key, ["return", *(self.simulator.reported_keys or ())])
            self._warn_once(
                key,
                f"limit.of={key} was in no info of the first episodes. It counts as 0 where it is "
                f"missing, and the limit as unverified if it never appears. {hint}",
            )
        return episodes

    def count(self, episodes: TensorDict) -> Tensor:
        """Add a batch to the progress and the statistics, and give the returns of all processes.

        It comes after the update, so that a ratio never compares two different scalings.
        """
        module, before = self.module, self.module.progress
        returns = module.gather(episodes["next", "return"][:, -1])
        self._update_scaler(episodes, module.decay**module.config.scaler_power)
        steps = int(module.all_reduce_sum(episodes["mask"].sum()))
        self.episode_length = steps / len(returns)
        module.progress = Progress(
            before.episodes + len(returns), before.env_steps + steps, before.iterations + 1
        )
        if all_tie(returns):
            self._warn_once(
                "ties",
                f"All {len(returns)} returns of a batch are equal ({float(returns[0]):.4g}), so "
                "they carry no signal. Training goes on. Unless the task is already solved, "
                "a denser reward or a longer horizon would help.",
            )
        if hidden := module.task.hidden_by_discount(self.episode_length):
            self._warn_once("discount", hidden)
        return returns

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self.warned and self.module.trainer.is_global_zero:
            self.warned.add(topic)
            warn(message)

    def _share_of(self, episodes: int, multiple: int = 1) -> int:
        unit = multiple * self.module.config.linked_episodes()
        return unit * math.ceil(episodes / (unit * self.module.trainer.world_size))

    def _update_scaler(self, episodes: TensorDict, weight: float = 1.0) -> None:
        if self.policy.config.scale_observations:
            stride = math.ceil(episodes.numel() / _SCALER_ROWS)
            keys = ("observation", "time", "return")
            features = self.policy.features(*(episodes[key][::stride] for key in keys))
            valid = features[episodes["mask"][::stride]]
            self.policy.scaler.update(valid, self.module.all_reduce_sum, weight)
