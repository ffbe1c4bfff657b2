"""The interface of a batched environment. The dynamics are written once, against it."""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import gymnasium
import torch
from tensordict import TensorDictBase
from torch import Tensor

from qppo_lightning.errors import InputError
from qppo_lightning.risk import Objective
from qppo_lightning.risk.limits import Limit

ActionKind = Literal["plain", "weights", "quantities"]
Trace = dict[str, dict[str, list[float]]]
"""One episode for a picture: panel title -> line label -> a value per step."""


class Step(NamedTuple):
    """One step of every episode. Either flag ends an episode early, and may be left out."""

    observation: Tensor  # [episodes, features]
    reward: Tensor  # [episodes]
    terminated: Tensor | None = None
    truncated: Tensor | None = None


@dataclass
class Rule:
    """A classical policy, and the `parameters` that a run's results show for it.

    `act` maps flat observations, [episodes, features], to their actions. If the rule
    `observes_time`, its second argument is the number of steps taken so far. If it
    `observes_mask`, it also gets `action_mask=` where the environment has one.
    """

    act: Callable[..., Tensor]
    parameters: dict[str, Any] = field(default_factory=dict)
    observes_time: bool = False
    observes_mask: bool = False


class Simulator(abc.ABC):
    """Many episodes at once, as tensors on the device of the generator given to `reset`.

    The spaces describe one episode, as Gymnasium users see it. Observations are flat here.
    """

    observation_space: gymnasium.Space[Any]
    action_space: gymnasium.Space[Any]
    horizon: int
    action_kind: ActionKind = "plain"
    fixed_length = True
    """Whether every episode runs to the horizon. It turns False once a step gives a flag."""
    differentiable = False
    """Whether `step` passes gradients from the action to the reward and the observation."""
    step_budget = 12_000_000
    """The default of `max_steps`, which suits the cost of a step."""
    max_batch = 2_000
    """The most episodes that an evaluation runs at once."""

    @abc.abstractmethod
    def reset(self, episodes: int, generator: torch.Generator, group_size: int = 1) -> Tensor:
        """Start episodes, and return their observations. Draw all luck from `generator`.

        Each `group_size` neighbours may share their luck, which saves time. If they do not,
        training plays the same draws again instead.
        """

    @abc.abstractmethod
    def step(self, action: Tensor) -> Step:
        """Advance every episode. Tensors that were returned before are never changed."""

    def baselines(self, objective: Objective, discount: float) -> dict[str, Rule]:
        """Classical rules fitted for the objective. Pictures show the first beside the policy."""
        return {}

    def metrics(self, episodes: TensorDictBase) -> dict[str, Tensor]:
        """Figures of this environment's own, one value per episode."""
        return {}

    def action_masks(self) -> Tensor | None:
        """The discrete actions that are allowed now, as booleans of shape [episodes, choices].

        The choices of several cells stand one after the other. None allows all.
        """
        return None

    def most_at_once(self, training: bool) -> int | None:
        """The most episodes that `reset` should start. A larger batch is played in parts."""
        return None

    def step_info(self) -> dict[str, Tensor]:
        """Values of the last step, a row for each episode. Episodes keep them in `next`, `info`."""
        return {}

    def note_limit(self, limit: Limit) -> None:  # noqa: B027
        """Learn of the run's limit, so as to record its total or to fit the rules under it."""

    def restore_rule(self, parameters: dict[str, Any]) -> Rule | None:
        """One of the `baselines` from its parameters, if it reads this simulator's state."""
        return None

    def trace(self, episode: TensorDictBase) -> Trace:
        """What a picture of one episode shows."""
        actions = episode["action"].reshape(len(episode), -1)[:, :8].float()
        return {
            "Action": lines([f"action {i + 1}" for i in range(actions.shape[1])], actions),
            "Return so far": {"return": episode["next", "return"].tolist()},
        }

    def mirrored(self) -> Simulator | None:
        """If the noise is symmetric, a twin that turns the same draws into the opposite noise."""
        return None

    def for_validation(self) -> Simulator:
        """The simulator that chooses among policies; one built on data may keep dates for it."""
        return self

    def for_evaluation(self) -> Simulator:
        """The simulator of the final evaluation; one built on data gives its held-out dates."""
        return self

    def for_stress_test(self, trained: Simulator) -> Simulator:
        """The same, for a policy that was `trained` under other `env.*` keys."""
        return self.for_evaluation()

    def describe(self) -> dict[str, Any]:
        """Facts for an evaluation's JSON. `independent_windows` widens its intervals."""
        return {}

    def decide(self, predict: Callable[[Any], Any], given: dict[str, Any]) -> dict[str, Any]:
        """Today's action by name, from a user's latest data (`qppo act`)."""
        raise InputError(
            "qppo act serves portfolio and inventory runs. For this run, call "
            "load_policy(RUN).predict(observation) in Python."
        )

    def close(self) -> None:  # noqa: B027
        """Release whatever the environment holds."""


def lines(labels: list[str], values: Tensor) -> dict[str, list[float]]:
    """A panel's lines from values of shape [time, labels]."""
    return dict(zip(labels, values.T.tolist(), strict=True))


def share(draws: Tensor, group_size: int, dim: int = 0) -> Tensor:
    """Repeat each draw for the members of its group."""
    return draws if group_size == 1 else draws.repeat_interleave(group_size, dim)
