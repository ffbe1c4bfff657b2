"""How much of a run is spent, which sets its step sizes, its exploration and its end."""

from typing import Any

from torch import Tensor

from qppo_lightning.algorithms.schedules import Progress
from qppo_lightning.config.run import Task
from qppo_lightning.risk import Objective
from qppo_lightning.risk.comparison import compare, likely_better

_BATCHES_A_ROUND = 10
_LONGER_UNDER_A_LIMIT = 3  # while the multiplier settles, many validations miss the limit


class Budget:
    """With `episodes` unset, a run validates after each round of batches.

    A round that gains nothing spends one of `patience` equal shares of the run, and one that gains
    spends none. The share of `max_steps` that is used is spent in any case. Only counts decide, so
    a run repeats and resumes exactly.
    """

    def __init__(self, task: Task, step_budget: int) -> None:
        self.task = task
        self.max_steps = task.max_steps or step_budget
        self.patience = task.patience * (1 if task.limit.bound is None else _LONGER_UNDER_A_LIMIT)
        self.stalls = 0
        self.best: Tensor | None = None
        self.shortfall = 0.0
        """By how much the best validation missed the run's limit."""

    def spent(self, progress: Progress) -> float:
        """From 0 at the start to 1 at the end."""
        if self.task.episodes is not None:
            return min(progress.episodes / self.task.episodes, 1)
        return min(max(self.stalls / self.patience, progress.env_steps / self.max_steps), 1)

    @property
    def settled(self) -> bool:
        """Whether validation has stopped improving."""
        return self.task.episodes is None and self.stalls >= self.patience

    def wants_validation(self, progress: Progress) -> bool:
        """Whether a round has ended, or the run."""
        ended = progress.iterations % _BATCHES_A_ROUND == 0 or self.spent(progress) == 1
        return self.task.episodes is None and ended

    def review(self, returns: Tensor, objective: Objective, shortfall: float = 0.0) -> None:
        """Take the returns of a validation. All validations play the same episodes."""
        if (
            self.best is None
            or shortfall < self.shortfall
            or (shortfall == 0 and likely_better(compare(returns, self.best, objective)))
        ):
            self.best, self.shortfall = returns.cpu(), shortfall
        else:
            self.stalls += 1

    def state_dict(self) -> dict[str, Any]:
        return {"stalls": self.stalls, "best": self.best, "shortfall": self.shortfall}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.stalls, self.best = state["stalls"], state["best"]
        self.shortfall = state.get("shortfall", 0.0)
