"""The names that earlier releases gave an algorithm's parts. New code needs none of them."""

import abc
import functools
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import torch
from lightning.pytorch import Callback
from tensordict import TensorDict
from torch import Tensor

from qppo_lightning.algorithms.collector import Collector
from qppo_lightning.rollout import valid_steps

_RENAMED = {
    "descend": "optimize",
    "conclude": "finish_iteration",
    "total": "all_reduce_sum",
    "average": "all_reduce_mean",
    "spent": "progress_fraction",
    "signal": "utility",
    "clipped_steps": "clipped_update",
    "follow_limit": "multiplier_step",
    "entropy_gain": "exploration_bonus",
    "measure_signal": "measure_batch",
    "credit": "compute_advantages",
    "chance": "state_value",
    "track_remaining": "track_return_to_go",
    "remaining_scale": "return_to_go_scale",
    "gain": "surrogate",
    "safety": "limit_surrogate",
}
_BOTH_NAMES = {name: pair for pair in _RENAMED.items() for name in pair}
_MOVED_TO_COLLECTOR = {"sample": "sample", "next_batch_size": "batch_size"}


class _Aliasing(abc.ABCMeta):
    """A renamed method goes by both names, whichever of them a program overrides or patches."""

    def __init__(cls, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        for pair in _RENAMED.items():
            nearest: Any = next((own for own in map(vars, cls.__mro__) if own.keys() & pair), {})
            if len(names := nearest.keys() & pair) == 1:
                setattr(cls, pair[0], nearest[names.pop()])
        if configure := vars(cls).get("configure_callbacks"):
            cls.configure_callbacks = _keeping_validation(configure)

    def __setattr__(cls, name: str, value: Any) -> None:
        for alias in _BOTH_NAMES.get(name, [name]):
            super().__setattr__(alias, value)

    def __delattr__(cls, name: str) -> None:
        for alias in _BOTH_NAMES.get(name, [name]):
            super().__delattr__(alias)


def _keeping_validation(configure: Callable[[Any], Any]) -> Callable[[Any], list[Callback]]:
    """An override from before validation was a callback does not call `super()`."""

    @functools.wraps(configure)
    def configure_callbacks(self: Any) -> list[Callback]:
        given = configure(self) or []
        callbacks = [given] if isinstance(given, Callback) else list(given)
        placed = self.validation in (*callbacks, *self.trainer.callbacks)
        needed = self.validation.in_every_process and not placed
        return [*callbacks, self.validation] if needed else callbacks

    return configure_callbacks


class ReleasedNames(metaclass=_Aliasing):
    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in _RENAMED and callable(value) and hasattr(type(self), name):  # on one module
            super().__setattr__(_RENAMED[name], value)
        if isinstance(value, Collector):
            for old, new in _MOVED_TO_COLLECTOR.items():
                if getattr(type(self), old) is not getattr(ReleasedNames, old):  # an override
                    setattr(value, new, getattr(self, old))

    limit = property(lambda self: next(iter(self.limits), None))
    recipe = property(attrgetter("hyperparameters"))
    group_size = property(attrgetter("collector.groups.size"))
    batch_episodes = property(
        attrgetter("collector.batch_episodes"),
        lambda self, episodes: setattr(self.collector, "assigned_batch", episodes),
    )

    def sample(
        self: Any, count: int, generator: torch.Generator, steps: int | None = None
    ) -> TensorDict:
        return Collector.sample(self.collector, count, generator, steps)

    def next_batch_size(self: Any, multiple: int = 1) -> int:
        return Collector.batch_size(self.collector, multiple)

    def happened(self, episodes: TensorDict, key: str) -> Tensor:
        return valid_steps(episodes[key], episodes["mask"])
