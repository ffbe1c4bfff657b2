"""A classical policy."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor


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
