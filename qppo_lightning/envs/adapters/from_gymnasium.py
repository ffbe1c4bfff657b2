"""Copies of any Gymnasium environment as one batched simulator."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.vector.utils import concatenate, create_empty_array
from gymnasium.wrappers import TimeLimit
from tensordict import TensorDictBase
from torch import Tensor

from qppo_lightning.envs.base import Simulator, Step
from qppo_lightning.errors import InputError, NonFiniteError, suggest
from qppo_lightning.risk.limits import Limit
from qppo_lightning.seeding import draw_seeds
from qppo_lightning.spaces import ObservationEncoder, check_spaces, to_space

Env = gymnasium.Env[Any, Any]
NO_TIME_LIMIT = (
    "The environment has no time limit. Set env.horizon to the most steps that an episode may take."
)


def make_registered(env_id: str, horizon: int | None, /, **kwargs: Any) -> Env:
    try:
        return gymnasium.make(env_id, max_episode_steps=horizon, disable_env_checker=True, **kwargs)
    except (gymnasium.error.Error, ImportError, TypeError, ValueError) as error:
        raise InputError(f"env=gym:{env_id} cannot be made: {error}") from None


class GymnasiumSimulator(Simulator):
    """The policy sees a batch. A copy whose episode has ended is not stepped again."""

    fixed_length = False
    step_budget = 3_000_000
    max_batch = 250

    def __init__(self, first: Env, make: Callable[[], Env], horizon: int | None) -> None:
        check_spaces(first.observation_space, first.action_space)
        self.observation_space = first.observation_space
        self.action_space = first.action_space
        self.horizon = horizon or _time_limit(first)
        self._make = make
        self._copies = [first]
        self._summed: str | None = None
        self._info_keys: set[str] = set()
        self._encoder = ObservationEncoder(first.observation_space)

    def reset(self, episodes: int, generator: torch.Generator, group_size: int = 1) -> Tensor:
        self._copies += [self._make() for _ in range(episodes - len(self._copies))]
        if len({id(copy) for copy in self._copies}) < len(self._copies):
            raise InputError("The env function must make a new environment on every call.")
        seeds = draw_seeds(generator, episodes // group_size)
        self._device = generator.device
        self._running = list(range(episodes))
        self._latest = [
            self._copies[i].reset(seed=seeds[i // group_size])[0] for i in self._running
        ]
        return self._observe()

    def step(self, action: Tensor) -> Step:
        actions = to_space(action, self.action_space)
        rewards = np.zeros(len(actions), np.float32)
        terminated, truncated = np.zeros((2, len(actions)), bool)
        self._values = np.zeros(len(actions), np.float32)
        for i in self._running:
            result = self._copies[i].step(actions[i])
            self._latest[i], rewards[i], terminated[i], truncated[i], info = result
            if self._summed:
                self._values[i] = info.get(self._summed, 0)
                self._info_keys.update(info)
        ended = (terminated | truncated).tolist()
        self._running = [i for i in self._running if not ended[i]]
        outcome = (
            torch.as_tensor(x, device=self._device) for x in (rewards, terminated, truncated)
        )
        if not np.isfinite(rewards).all():
            raise NonFiniteError("The environment gave a NaN or infinite reward.")
        return Step(self._observe(), *outcome)

    def note_limit(self, limit: Limit) -> None:
        self._summed = None if limit.of == "return" else limit.of

    def step_info(self) -> dict[str, Tensor]:
        return (
            {"summed": torch.as_tensor(self._values, device=self._device)} if self._summed else {}
        )

    def metrics(self, episodes: TensorDictBase) -> dict[str, Tensor]:
        if not self._summed:
            return {}
        if self._summed not in self._info_keys:
            hint = suggest(self._summed, ["return", *self._info_keys])
            raise InputError(f"limit.of={self._summed} is no key of the environment's info. {hint}")
        return {self._summed: (episodes["next", "info", "summed"] * episodes["mask"]).sum(1)}

    def close(self) -> None:
        for copy in self._copies:
            copy.close()

    def _observe(self) -> Tensor:
        space = self.observation_space
        batch: Any = self._latest
        if space.shape is None:  # a Tuple or a Dict
            empty: Any = create_empty_array(space, len(batch))
            batch = concatenate(space, batch, empty)
        observation = self._encoder(*self._encoder.split(batch)[0])
        # Checked at once, so that no NaN action reaches the user's code.
        if not observation.isfinite().all():
            raise NonFiniteError("The environment gave a NaN or infinite observation.")
        return observation.to(self._device)


def _time_limit(env: Env) -> int:
    if env.spec is not None and env.spec.max_episode_steps:
        return env.spec.max_episode_steps
    while isinstance(env, gymnasium.Wrapper):
        if isinstance(env, TimeLimit):
            return env._max_episode_steps
        env = env.env
    if isinstance(simulator := getattr(env, "simulator", None), Simulator):
        return simulator.horizon
    raise InputError(NO_TIME_LIMIT)
