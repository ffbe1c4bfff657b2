"""Whether the training returns still rise. They show learning that a flat validation hides."""

from typing import Any

import torch
from torch import Tensor

from qppo_lightning.risk import MeanCVaR, Objective
from qppo_lightning.risk.comparison import compare

_WINDOW, _MOSTLY = 4_000, 0.9
# Less exploration alone lifts the returns a little. A gain is more than either of these shares.
_OF_DEVIATION, _OF_RISE_SO_FAR = 0.05, 0.02


class Trend:
    """Sets the latest window of training returns against the last one that was a gain."""

    def __init__(self) -> None:
        self.window = torch.zeros(0)
        self.best: Tensor | None = None
        self.first_mean = 0.0
        self.untrained: float | None = None
        """The median return of the first batch."""

    def add(self, returns: Tensor) -> None:
        self.window = torch.cat([self.window, returns.cpu()])[-_WINDOW:]
        if self.untrained is None:
            self.untrained = float(returns.median())

    def restart(self) -> None:
        """For another policy, whose returns start elsewhere."""
        self.window, self.best = torch.zeros(0), None

    def awaits_success(self) -> bool:
        """Whether nearly all episodes still fail just as the untrained policy's did."""
        return self.window.tolist().count(self.untrained) > _MOSTLY * len(self.window)

    def rose(self, objective: Objective) -> bool:
        """Close the window. It is a gain if the objective rose, or the mean at no cost to it."""
        window, self.window = self.window, torch.zeros(0)
        if not len(window):
            return False
        if self.best is None:
            self.best, self.first_mean = window, float(window.mean())
            return False
        size = min(len(window), len(self.best))
        pair = window[-size:], self.best[-size:]
        so_far = float(self.best.mean()) - self.first_mean
        least = max(_OF_DEVIATION * float(window.std(correction=0)), _OF_RISE_SO_FAR * so_far)
        own, mean = (compare(*pair, of) for of in (objective, MeanCVaR(objective.alpha, 1)))
        gains = (found.verdict == "better" and found.difference > least for found in (own, mean))
        if rose := own.verdict != "worse" and any(gains):
            self.best = window
        return rose

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
