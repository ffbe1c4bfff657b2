"""The rule to which a policy learns a correction (residual reinforcement learning)."""

import dataclasses
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from qppo_lightning.envs.base import Simulator
from qppo_lightning.envs.rule import Rule
from qppo_lightning.errors import InputError


@dataclasses.dataclass(frozen=True)
class BaseRule:
    """A file holds the name and the parameters. The `rule` is code, and is found again later."""

    name: str
    parameters: dict[str, Any]
    rule: Rule | None = None

    def on(self, simulator: Simulator | None) -> Rule:
        """The rule, ready to play on this simulator, whose state it may read."""
        if rule := self.rule or (simulator and simulator.restore_rule(self.parameters)):
            return rule
        raise self.missing()

    def act(self, observation: Tensor, time: ArrayLike | None) -> Tensor:
        rule = self.on(None)
        if rule.observes_time and (time is None or np.ptp(time)):
            raise InputError(f"The rule {self.name} observes the time. Give predict() one `time=`.")
        return rule(observation, 0 if time is None else int(np.ravel(time)[0]))

    def missing(self) -> InputError:
        return InputError(
            f"This policy corrects the rule {self.name}, and a stored file holds no code. Pass "
            "the rule, as in load_policy(RUN, base_rule=RULE), or its action, as `base_action=`. "
            "A run with base_rule=null learns a policy that needs no rule."
        )

    def stored(self) -> dict[str, Any]:
        return {"name": self.name, "parameters": self.parameters}

    def __deepcopy__(self, _: object) -> Self:
        """A copy of the policy shares the rule, which may hold a whole simulator."""
        return self
