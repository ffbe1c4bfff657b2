"""The interface of a batched environment. The dynamics are written once, against it."""

from __future__ import annotations

import abc
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import gymnasium
import torch
from torch import Tensor

from qppo_lightning.envs.protocols import Batching, Deployable, Holdout, LimitAware
from qppo_lightning.envs.rule import Rule
from qppo_lightning.risk import Objective

if TYPE_CHECKING:
    from tensordict import TensorDictBase

ActionKind = Literal["plain", "weights", "quantities"]
Trace = dict[str, dict[str, list[float]]]
"""One episode for a picture: panel title -> line label -> a value per step."""


class Step(NamedTuple):
    """One step of every episode. Either flag ends an episode early, and may be left out."""

    observation: Tensor  # [episodes, features]
    reward: Tensor  # [episodes]
    terminated: Tensor | None = None
    truncated: Tensor | None = None


class Simulator(Batching, Holdout, LimitAware, Deployable, abc.ABC):
    """Many episodes at once, as tensors. They lie on the CPU, unless it `runs_on_gpu`.

    Only `reset` and `step` are required. The spaces describe one episode, as Gymnasium users see
    it. Observations are flat here. Rarer needs are met by the classes in `envs.protocols`.
    """

    observation_space: gymnasium.Space[Any]
    action_space: gymnasium.Space[Any]
    horizon: int
    action_kind: ActionKind = "plain"
    fixed_length = True
    """Whether every episode runs to the horizon. It turns False once a step gives a flag."""
    differentiable = False
    """Whether `step` passes gradients from the action to the reward and the observation."""

    @abc.abstractmethod
    def reset(self, episodes: int, generator: torch.Generator, group_size: int = 1) -> Tensor:
        """Start episodes, and return their observations. Draw all noise from `generator`.

        Each `group_size` neighbours may get common random numbers, which saves time. If they do
        not, training plays the same seed again instead.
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

    def step_info(self) -> dict[str, Tensor]:
        """Values of the last step, a row for each episode. Episodes keep them in `next`, `info`."""
        return {}

    def trace(self, episode: TensorDictBase) -> Trace:
        """What a picture of one episode shows."""
        actions = episode["action"].reshape(len(episode), -1)[:, :8].float()
        return {
            "Action": lines([f"action {i + 1}" for i in range(actions.shape[1])], actions),
            "Return so far": {"return": episode["next", "return"].tolist()},
        }

    def close(self) -> None:
        """Release whatever the environment holds."""


class BuiltIn(Simulator):
    """A simulator of this package, which its tests vouch for."""

    runs_on_gpu = vetted = True


def lines(labels: list[str], values: Tensor) -> dict[str, list[float]]:
    """A panel's lines from values of shape [time, labels]."""
    return dict(zip(labels, values.T.tolist(), strict=True))


def share(draws: Tensor, group_size: int, dim: int = 0) -> Tensor:
    """Repeat each draw for the members of its group."""
    return draws if group_size == 1 else draws.repeat_interleave(group_size, dim)
