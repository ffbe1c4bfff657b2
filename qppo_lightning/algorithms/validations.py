"""What a module's validations have found. Its schedules and the choice of its policy read this."""

from typing import Any

import torch
from torch import Tensor

from qppo_lightning.algorithms.schedules import Progress
from qppo_lightning.config.run import RunConfig
from qppo_lightning.evaluation.episodes import Validated
from qppo_lightning.policies.policy import Policy
from qppo_lightning.risk import Objective
from qppo_lightning.risk.comparison import compare, likely_better

_CANDIDATES, _RECENT, _TRAINING_RETURNS = 3, 4, 4_000
_SAVED = (
    *("candidates", "recent", "stalls", "best", "shortfall", "not_before"),
    *("training", "training_means"),
)


class Validations:
    """Gains are in what the module is `trained_for`, and policies are `judged_by` an objective."""

    def __init__(self, task: RunConfig, trained_for: Objective, judged_by: Objective) -> None:
        self.task, self.trained_for, self.judged_by = task, trained_for, judged_by
        self.candidates: list[dict[str, Any]] = []
        """The policies with the highest scores, best first."""
        self.recent: list[Tensor] = []
        """The returns of the last validations, oldest first."""
        self.stalls = 0
        """The validations without a gain, in a row or not."""
        self.best: Tensor | None = None
        """The returns of the last validation that was a gain."""
        self.shortfall = 0.0
        """By how much that one missed the run's limits."""
        self.not_before = 0
        """The training steps that pay for the validations so far."""
        self.training = torch.zeros(0)
        """The latest training returns since the last validation."""
        self.training_means: list[float] = []
        """Their mean before each validation."""

    def note_training(self, returns: Tensor) -> None:
        self.training = torch.cat([self.training, returns.cpu()])[-_TRAINING_RETURNS:]

    def record(self, found: Validated, policy: Policy, progress: Progress) -> None:
        if self.task.episodes is None:
            if self._is_gain(found):
                self.best, self.shortfall = found.returns, found.shortfall
            elif not self._hides_learning(found):
                self.stalls += 1
            if share := self.task.evaluation.step_share:
                self.not_before = progress.env_steps + round(found.steps / share)
        self.recent = [*self.recent, found.returns][-_RECENT:]
        self.training_means = [*self.training_means, float(self.training.mean().nan_to_num())]
        self.training = torch.zeros(0)
        self.add_candidate(found, policy, progress)

    def add_candidate(self, found: Validated, policy: Policy, progress: Progress) -> None:
        candidate = {
            "score": float(self.judged_by.value(found.returns)),
            "shortfall": found.shortfall,
            "episodes": progress.episodes,
            "state": {key: own.to("cpu", copy=True) for key, own in policy.state_dict().items()},
        }
        ranked = sorted([candidate, *self.candidates], key=rank_of, reverse=True)
        self.candidates = ranked[:_CANDIDATES]

    def _is_gain(self, found: Validated) -> bool:
        """A gain comes nearer to the limits, or is likely better within them."""
        if self.best is None or found.shortfall < self.shortfall:
            return True
        lead = compare(found.returns, self.best, self.trained_for)
        return found.shortfall == 0 and likely_better(lead)

    def _hides_learning(self, found: Validated) -> bool:
        """Whether the score is unchanged while the training returns rise, or have yet to vary."""
        assert self.best is not None
        if self.trained_for.value(found.returns) != self.trained_for.value(self.best):
            return False
        if len(self.training) < 2 or not self.training_means:
            return False
        mean, error = self.training.mean(), self.training.std() / len(self.training) ** 0.5
        unvaried = error == 0 and set(self.training_means) == {float(mean)}
        return bool(unvaried or mean > max(self.training_means) + 2 * error)

    def still_improving(self, episodes: int) -> bool:
        """Whether the last validation, after so many episodes, is the best and clearly a gain."""
        if len(self.recent) < 2:
            return False
        last, earlier = self.recent[-1], self.recent[: max(len(self.recent) - 2, 1)]
        gains = [compare(last, returns, self.trained_for) for returns in earlier]
        leads = any(own["episodes"] == episodes for own in self.candidates)
        return leads and all(
            gain.verdict == "better" and gain.difference > 0.1 * last.std() for gain in gains
        )

    def state_dict(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in _SAVED}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


def rank_of(candidate: dict[str, Any]) -> tuple[float, float]:
    """Larger is better. Coming nearer to the limits goes before the score."""
    return -candidate["shortfall"], candidate["score"]
