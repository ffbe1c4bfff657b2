"""A classical policy."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor

from qppo_lightning.envs.spaces import from_space, is_composite, shape_of
from qppo_lightning.errors import InputError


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

    def __call__(
        self, observation: Tensor, time: Tensor | int, action_mask: Tensor | None = None
    ) -> Tensor:
        """`act`, with as much of the state as it observes."""
        masked = self.observes_mask and action_mask is not None
        masks = {"action_mask": action_mask} if masked else {}
        return self.act(observation, *([int(time)] if self.observes_time else []), **masks)


def checked_rule(
    name: str, rule: Rule | Callable[[Any], Any], observed: Space[Any], acted: Space[Any]
) -> Rule:
    """A `Rule` serves a batch. A plain function takes one observation, as Gymnasium gives it.

    Either runs on the CPU, wherever the policy does.
    """
    shape = shape_of(acted)
    whole = not (is_composite(acted) or np.issubdtype(acted.dtype, np.floating))

    def flat(action: Any) -> Any:
        try:
            return from_space(action, acted) if is_composite(acted) else action
        except (LookupError, TypeError, ValueError):
            raise InputError(f"The baseline {name} gave {action!r}, not one of {acted}.") from None

    def act(seen: Tensor, *time: int, **mask: Tensor) -> Tensor:
        if isinstance(rule, Rule):
            actions = torch.as_tensor(
                rule.act(seen.cpu(), *time, **{key: own.cpu() for key, own in mask.items()})
            )
        else:
            rows = (spaces.unflatten(observed, row) for row in seen.detach().cpu().numpy())
            actions = torch.as_tensor(np.array([flat(rule(row)) for row in rows], float))
        if actions.numel() != len(seen) * np.prod(shape):
            raise InputError(
                f"The baseline {name} gave shape {list(actions.shape)} for {len(seen)} "
                f"observations. An action has shape {list(shape)}."
            )
        actions = actions.to(seen).reshape(len(seen), *shape)
        return actions.round().long() if whole else actions

    return replace(rule, act=act) if isinstance(rule, Rule) else Rule(act)
