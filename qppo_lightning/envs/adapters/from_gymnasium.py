"""Copies of any Gymnasium environment as one batched simulator."""

from __future__ import annotations

import functools
from collections.abc import Callable
from numbers import Real
from typing import TYPE_CHECKING, Any, NoReturn

import gymnasium
import numpy as np
import torch
from gymnasium import Space
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.wrappers import TimeLimit
from torch import Tensor

from qppo_lightning.config.environments import ExternalConfig
from qppo_lightning.envs.adapters.copies import Copies, Env
from qppo_lightning.envs.adapters.copy_workers import CopiesInWorkers
from qppo_lightning.envs.adapters.vector_copies import VectorCopies
from qppo_lightning.envs.base import Simulator, Step
from qppo_lightning.envs.protocols import Generators
from qppo_lightning.envs.seeding import draw_seeds
from qppo_lightning.envs.spaces import (
    ObservationEncoder,
    check_mask,
    check_spaces,
    choice_counts,
    member_of,
    stack,
    to_space,
)
from qppo_lightning.errors import InputError, NonFiniteError
from qppo_lightning.risk.limits import Limits

if TYPE_CHECKING:
    from tensordict import TensorDictBase

NO_TIME_LIMIT = (
    "The environment has no time limit. Set env.horizon to the most steps that an episode may take."
)
_COPIES_IN_TRAINING, _COPIES_IN_EVALUATION = 4_096, 32


def from_copies(first: Env, makers: list[Callable[[], Env]], config: ExternalConfig) -> Simulator:
    """`first` was made by the first of the `makers`, which take turns to make the others."""
    _refuse_statistics_in(first)
    check_spaces(first.observation_space, first.action_space)
    horizon = config.horizon or _time_limit(first)
    masks = config.action_masks and bool(choice_counts(first.action_space))
    copies = Copies(makers, masks, first)
    if config.workers > 1:
        copies.close()
        copies = CopiesInWorkers(makers, masks, config.workers)
    return GymnasiumSimulator(copies, first.observation_space, first.action_space, horizon)


def from_vector(env: VectorEnv, config: ExternalConfig, owned: bool) -> Simulator:
    """Gymnasium's own two kinds know how to make more members. Others play a few at a time."""
    if isinstance(env, SyncVectorEnv | AsyncVectorEnv):
        makers = list(env.env_fns)
        if owned:
            env.close()
        return from_copies(makers[0](), makers, config)
    if config.workers > 1:
        raise InputError(
            "env.workers needs single environments, or a plain Sync or AsyncVectorEnv."
        )
    inner, horizon = env.unwrapped, config.horizon
    _refuse_statistics_in(env)
    # Vector wrappers forward neither attributes nor `call`.
    ask_masks = next((own for e in _layers(env) if (own := getattr(e, "action_masks", None))), None)
    if isinstance(inner, SyncVectorEnv | AsyncVectorEnv):
        with inner.env_fns[0]() as member:
            _refuse_statistics_in(member)
            horizon = horizon or _time_limit(member)
            if ask_masks is None and member.has_wrapper_attr("action_masks"):
                ask_masks = functools.partial(inner.call, "action_masks")
            if isinstance(inner, SyncVectorEnv):
                _refuse_shared_observations(member, inner.env_fns[-1])
    horizon = horizon or getattr(inner, "max_episode_steps", None) or _time_limit(env)
    observed, acted = env.single_observation_space, env.single_action_space
    check_spaces(observed, acted)
    masks = config.action_masks and bool(choice_counts(acted))
    return GymnasiumSimulator(VectorCopies(env, masks, owned, ask_masks), observed, acted, horizon)


def _refuse_shared_observations(member: Env, make: Callable[[], Env]) -> None:
    """SyncVectorEnv copies its members' observations only after all of them have stepped."""
    with make() as other:
        first, second = (env.reset(seed=0)[0] for env in (member, other))
    if isinstance(first, np.ndarray) and np.shares_memory(first, second):
        raise InputError(
            "The members of the vector environment return one and the same observation array, so "
            "all would see the last one's. Return a copy, or pass a function that makes one member."
        )


class GymnasiumSimulator(Simulator):
    """The policy sees a batch. A copy whose episode has ended is not stepped again."""

    fixed_length = False
    step_budget = 3_000_000
    max_batch = 250
    packs_pictures = runs_on_gpu = True

    def __init__(
        self, copies: Copies, observed: Space[Any], acted: Space[Any], horizon: int
    ) -> None:
        self.copies, self.horizon = copies, horizon
        self.observation_space, self.action_space = observed, acted
        self._encoder = ObservationEncoder(observed)
        self._summed: list[str] = []
        self.reported_keys: set[str] = set()
        self.obeys_observed_mask, self.copy_period = copies.masks, len(copies.makers) or 1
        self._masked = False

    def most_at_once(self, training: bool) -> int | None:
        return self.copies.width or (_COPIES_IN_TRAINING if training else _COPIES_IN_EVALUATION)

    def copies_generators(self) -> list[Generators]:
        pair = (0, self.copy_period)
        return list(self.copies.generators(pair).values()) if pair[1] < len(self._latest) else []

    def reset(self, episodes: int, generator: torch.Generator, group_size: int = 1) -> Tensor:
        seeds = draw_seeds(generator, episodes // group_size)
        self._device, self._running = generator.device, list(range(episodes))
        self.reset_seeds = {i: seeds[i // group_size] for i in self._running}
        self._last = self.copies.reset(self.reset_seeds)
        self._latest = [outcome.observation for outcome in self._last.values()]
        self._masked |= any(outcome.mask is not None for outcome in self._last.values())
        return self._observe()

    def step(self, action: Tensor) -> Step:
        batch = to_space(action, self.action_space)
        self._last = self.copies.step({i: member_of(batch, i) for i in self._running}, self._summed)
        results = np.zeros((len(action), 3), np.float32)
        results[self._running] = [outcome[2:5] for outcome in self._last.values()]
        for index, outcome in self._last.items():
            self._latest[index] = outcome.observation
        self._running = [
            i for i, last in self._last.items() if not (last.terminated or last.truncated)
        ]
        if not np.isfinite(results).all():
            raise NonFiniteError("The environment gave a NaN or infinite reward.")
        reward, terminated, truncated = torch.as_tensor(results, device=self._device).T
        return Step(self._observe(), reward, terminated.bool(), truncated.bool())

    def action_masks(self) -> Tensor | None:
        """A step that comes without a mask allows every action."""
        given = {i: outcome.mask for i, outcome in self._last.items() if outcome.mask is not None}
        if not self._masked:
            if given:
                raise InputError(
                    "The environment gives an action mask in step. Give one in reset too."
                )
            return None
        masks = np.ones((len(self._latest), sum(choice_counts(self.action_space))), bool)
        for index, mask in given.items():
            if mask.size != masks.shape[1]:
                check_mask(torch.from_numpy(mask), self.action_space, 1)
            masks[index] = mask
        return torch.from_numpy(masks)

    def note_limits(self, limits: Limits) -> None:
        self._summed = [limit.of for limit in limits if limit.of != "return"]

    def step_info(self) -> dict[str, Tensor]:
        if not self._summed:
            return {}
        values = np.zeros((len(self._summed), len(self._latest)), np.float32)
        for index, outcome in self._last.items():
            values[:, index] = [(outcome.info or {}).get(key, 0) for key in self._summed]
            self.reported_keys.update(outcome.info or ())
        return dict(zip(self._summed, torch.as_tensor(values, device=self._device), strict=True))

    def metrics(self, episodes: TensorDictBase) -> dict[str, Tensor]:
        mask = episodes["mask"]
        return {key: (episodes["next", "info", key] * mask).sum(1) for key in self._summed}

    def close(self) -> None:
        self.copies.close()

    def _observe(self) -> Tensor:
        space = self.observation_space
        batch: Any = self._latest
        if space.shape is None:  # a Tuple or a Dict
            batch = stack(batch, space)
        observation = self._encoder.exactly(*self._encoder.split(batch, exactly=True)[0])
        # Checked at once, so that no NaN action reaches the user's code.
        if not observation.isfinite().all():
            raise NonFiniteError("The environment gave a NaN or infinite observation.")
        return observation.to(self._device)


def refuse_statistics(name: str) -> NoReturn:
    raise InputError(
        f"{name} keeps running statistics. Each copy of the environment would have its own and the "
        "saved policy none, so the results would be wrong. Remove it: observations and rewards are "
        "scaled for you."
    )


def _refuse_statistics_in(env: Any) -> None:
    """Statistics that are frozen are a fixed part of the environment."""
    for layer in _layers(env)[:-1]:
        running = any(
            hasattr(value, "mean") and isinstance(getattr(value, "count", None), Real)
            for value in vars(layer).values()
        )
        if running and vars(layer).get("_update_running_mean", True):
            refuse_statistics(f"The wrapper {type(layer).__name__}")


def _layers(env: Any) -> list[Any]:
    """The wrappers from the outside in, and then the environment itself."""
    return [env, *_layers(env.env)] if isinstance(env, gymnasium.Wrapper | VectorWrapper) else [env]


def _time_limit(env: Any) -> int:
    if env.spec is not None and env.spec.max_episode_steps:
        return env.spec.max_episode_steps
    for layer in _layers(env):
        if isinstance(layer, TimeLimit):
            return layer._max_episode_steps
        if isinstance(simulator := getattr(layer, "simulator", None), Simulator):
            return simulator.horizon
    raise InputError(NO_TIME_LIMIT)
