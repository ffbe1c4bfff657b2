"""Copies of a Gymnasium environment, stepped in a loop. Imports no torch, for workers' sake."""

import copy
import inspect
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from qppo_lightning.envs.adapters.generators import generators_in
from qppo_lightning.errors import InputError

Env = gymnasium.Env[Any, Any]
OLD_INTERFACE = (
    "The environment follows the old Gym interface: reset must take seed= and return "
    "(observation, info), and step must return five values, not four. Update it, or convert it "
    "with shimmy.GymV21CompatibilityV0(env=...) from the shimmy package."
)


class Outcome(NamedTuple):
    """What one copy gave at a reset or a step."""

    observation: Any
    mask: np.ndarray | None
    reward: float = 0.0
    terminated: bool = False
    truncated: bool = False
    info: dict[str, Any] | None = None
    """Only if it was asked for: its keys, and the values of those that are summed."""


def make_registered(env_id: str, horizon: int | None, /, **kwargs: Any) -> Env:
    try:
        return gymnasium.make(env_id, max_episode_steps=horizon, disable_env_checker=True, **kwargs)
    except (gymnasium.error.Error, ImportError, TypeError, ValueError) as error:
        raise InputError(f"env=gym:{env_id} cannot be made: {error}") from None


class Copies:
    """Each episode of a batch has its own copy, which is made when it is first needed."""

    width: int | None = None
    """The most episodes at once, if there is a limit."""

    def __init__(
        self, makers: Sequence[Callable[[], Env]], masks: bool, first: Env | None = None
    ) -> None:
        self.makers, self.masks = makers, masks
        self._envs = {} if first is None else {0: first}
        self._inner = {id(env.unwrapped) for env in self._envs.values()}
        self._mask_methods: dict[int, Any] = {}

    def reset(self, seeds: dict[int, int]) -> dict[int, Outcome]:
        outcomes = {}
        for index, seed in seeds.items():
            env = self._envs.get(index) or self._make(index)
            try:
                result: Any = env.reset(seed=seed)
            except TypeError:
                taken = inspect.signature(env.unwrapped.reset).parameters.values()
                if any(p.name == "seed" or p.kind is p.VAR_KEYWORD for p in taken):
                    raise
                raise InputError(OLD_INTERFACE) from None
            if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
                raise InputError(OLD_INTERFACE)
            if self.masks and env.has_wrapper_attr("action_masks"):
                self._mask_methods[index] = env.get_wrapper_attr("action_masks")
            outcomes[index] = Outcome(own_copy(result[0]), self._mask(index, result[1]))
        return outcomes

    def step(self, actions: dict[int, Any], summed: Collection[str]) -> dict[int, Outcome]:
        outcomes = {}
        for index, action in actions.items():
            try:
                observation, reward, terminated, truncated, info = self._envs[index].step(action)
            except ValueError as error:  # also from a wrapper that unpacks the step
                if "(expected 5, got 4)" not in str(error):
                    raise
                raise InputError(OLD_INTERFACE) from None
            mask = None if terminated or truncated else self._mask(index, info)
            step = (one_number(reward, "reward"), terminated, truncated)
            outcomes[index] = Outcome(own_copy(observation), mask, *step, brief(info, summed))
        return outcomes

    def generators(self, indices: Iterable[int]) -> dict[int, Any]:
        return {index: generators_in(self._envs[index]) for index in indices}

    def close(self) -> None:
        for env in self._envs.values():
            env.close()

    def _make(self, index: int) -> Env:
        env = self.makers[index % len(self.makers)]()
        if id(env.unwrapped) in self._inner:
            raise InputError("The env function must make a new environment on every call.")
        self._inner.add(id(env.unwrapped))
        return self._envs.setdefault(index, env)

    def _mask(self, index: int, info: dict[str, Any]) -> np.ndarray | None:
        if not self.masks:
            return None
        mask = (
            self._mask_methods[index]() if index in self._mask_methods else info.get("action_mask")
        )
        return flat_mask(mask, self._envs[index].action_space)


def own_copy(observation: Any) -> Any:
    """An environment may write its next observation, or another copy's, into the same array."""
    if isinstance(observation, np.ndarray):
        return observation.copy()
    return observation if np.isscalar(observation) else copy.deepcopy(observation)


def flat_mask(mask: Any, space: Any) -> np.ndarray | None:
    """One flag for each choice, also from the nested form that `space.sample(mask)` takes."""
    if mask is None:
        return None
    if isinstance(mask, Mapping) and isinstance(space, gymnasium.spaces.Dict):
        parts = [flat_mask(mask.get(key), member) for key, member in space.items()]
    elif isinstance(space, gymnasium.spaces.Tuple) and isinstance(mask, tuple):
        parts = [flat_mask(part, member) for part, member in zip(mask, space, strict=False)]
    else:
        parts = [np.ravel(mask)] if isinstance(mask, np.ndarray) else list(mask)
    given = [part for part in parts if part is not None]
    return np.hstack(given) != 0 if given else None


def one_number(value: Any, what: str) -> float:
    if isinstance(value, float | int):
        return value
    if np.size(array := np.asarray(value)) != 1 or array.dtype.kind not in "biuf":
        raise InputError(f"The environment's {what} must be one number, not {value!r:.60}.")
    return array.item()


def brief(info: dict[str, Any], summed: Collection[str]) -> dict[str, Any] | None:
    if not summed:
        return None
    return {
        key: one_number(value, f"info[{key!r}]") if key in summed else 0
        for key, value in info.items()
    }
