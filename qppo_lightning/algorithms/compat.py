"""The names that earlier releases gave an algorithm's parts. New code needs none of them."""

import abc
import functools
from collections.abc import Callable
from operator import attrgetter
from typing import Any

from lightning.pytorch import Callback
from tensordict import TensorDict
from torch import Tensor

from qppo_lightning.algorithms import losses
from qppo_lightning.errors import warn
from qppo_lightning.rollout import RAW_ACTION, pad_steps, valid_steps

_RENAMED = {
    "descend": "optimize",
    "conclude": "finish_iteration",
    "total": "all_reduce_sum",
    "average": "all_reduce_mean",
    "spent": "progress_fraction",
    "signal": "utility",
    "clipped_steps": "clipped_update",
}
_BOTH_NAMES = {name: pair for pair in _RENAMED.items() for name in pair}
_NO_LONGER_CALLED = {
    *("sample", "next_batch_size", "follow_limit", "policy_output", "log_prob", "entropy_gain"),
    *("measure_signal", "smoothing_width", "credit", "chance"),
}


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
        if hasattr(cls, "collect") and (unused := sorted(_NO_LONGER_CALLED & vars(cls).keys())):
            warn(f"Training no longer calls {cls.__name__}.{unused[0]}. See docs/upgrading.md.")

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
        return callbacks if placed or self.task.episodes else [*callbacks, self.validation]

    return configure_callbacks


class ReleasedNames(metaclass=_Aliasing):
    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in _RENAMED and callable(getattr(type(self), name, None)):  # on one module alone
            super().__setattr__(_RENAMED[name], value)

    recipe = property(attrgetter("hyperparameters"))
    group_size = property(attrgetter("collector.groups.size"))
    sample = property(attrgetter("collector.sample"))
    next_batch_size = property(attrgetter("collector.batch_size"))
    batch_episodes = property(
        attrgetter("collector.batch_episodes"),
        lambda self, episodes: setattr(self.collector, "assigned_batch", episodes),
    )

    def follow_limit(self: Any, episodes: TensorDict) -> None:
        if self.lagrangian:
            self.diagnostics.update(self.lagrangian.step(self, episodes, self.decay))

    def happened(self, episodes: TensorDict, key: str) -> Tensor:
        return valid_steps(episodes[key], episodes["mask"])

    def policy_output(self: Any, episodes: TensorDict) -> Tensor:
        return losses.evaluate_actions(self.policy, episodes)[0]

    def log_prob(self: Any, episodes: TensorDict, output: Tensor | None = None) -> Tensor:
        output = self.policy_output(episodes) if output is None else output
        rows = self.policy.head.log_prob(output, self.happened(episodes, RAW_ACTION))
        return pad_steps(rows, episodes["mask"])

    def entropy_gain(self: Any, output: Tensor, weight: float) -> Tensor | float:
        penalty = self.config.bound_penalty
        return losses.exploration_bonus(self.policy.head, output, weight * self.decay, penalty)

    def advantage(self: Any, signal: Tensor) -> Tensor:
        signal = losses.minus_group_baseline(signal, self.group_size)
        return losses.standardise(signal) if self.config.normalize_advantages else signal

    def score_function_step(
        self: Any, episodes: TensorDict, signal: Tensor, entropy_bonus: float
    ) -> None:
        output, log_prob = losses.evaluate_actions(self.policy, episodes)
        gain = (self.advantage(signal) * log_prob.sum(1)).mean()
        self.optimize(-gain - self.entropy_gain(output, entropy_bonus))
