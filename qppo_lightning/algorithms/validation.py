"""Validation, early stopping and the choice of the policy to deliver, as one callback."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from qppo_lightning.algorithms.module import RLModule
from qppo_lightning.algorithms.schedules import Progress
from qppo_lightning.algorithms.trend import Trend
from qppo_lightning.config.run import EvaluationConfig, Task
from qppo_lightning.evaluation.episodes import Validated, overlap_of, summarise, validate
from qppo_lightning.policies.policy import Policy
from qppo_lightning.risk import Objective
from qppo_lightning.risk.comparison import compare, likely_better
from qppo_lightning.rollout import greedy_actor

EVERY_ITERATIONS = 10
_CANDIDATES, _RECENT = 3, 4
_LONGER_UNDER_A_LIMIT = 3  # while the multiplier settles, many validations miss the limit
_LONG_HISTORY = 30  # independent windows
_SELECTION = 2**20  # a part of the validation stream that no process plays in training


class Validation(Callback):
    """Plays the deterministic policy on fixed episodes, which no evaluation uses.

    With `episodes` set, rank zero validates at even shares of them. Otherwise all processes
    validate together every few iterations, and `patience` validations without a gain, in a row or
    not, end the run. Only counts decide, so a run repeats and resumes exactly.
    """

    def __init__(self, task: Task) -> None:
        self.config = getattr(task, "evaluation", None) or EvaluationConfig(None, None)
        self.patience = task.patience * (_LONGER_UNDER_A_LIMIT if task.all_limits else 1)
        self.in_every_process = task.episodes is None
        self.wait_count, self.trend = 0, Trend()
        self.discarded = Progress()
        """Training that the present policy does not descend from. Its schedules leave that out."""
        self.not_before = 0
        """The training steps that pay for the last validation."""
        self.best: Tensor | None = None
        """The returns of the last validation that was a gain."""
        self.shortfall = 0.0
        """By how much that one missed the run's limit."""
        self.fresh: dict[str, Any] = {}
        """The figures of this iteration, if it was validated."""
        self.candidates: list[dict[str, Any]] = []
        """The policies with the highest scores, best first."""
        self.recent: list[Tensor] = []
        """The returns of the last validations, oldest first."""
        self._trained_start = False

    def note_trained_start(self) -> None:
        """The policy has been trained before, and is the first candidate."""
        self._trained_start, self.trend.untrained = True, -math.inf

    def on_train_start(self, trainer: Trainer, module: RLModule) -> None:
        self._stage = self._stage_of(module)
        if self._trained_start:  # so that training cannot deliver less than it was given
            size = self.config.validation_size(module.simulator.horizon, module.task)
            self._add_candidate(module, _validate(module, module.policy, size))
            self._trained_start = False

    def on_train_batch_end(self, trainer: Trainer, module: RLModule, *given: Any) -> None:
        self.fresh, before, self._stage = {}, self._stage, self._stage_of(module)
        open_ended, steps = module.task.episodes is None, module.progress.env_steps
        if self.in_every_process and isinstance(output := given[0], Mapping) and output:
            self.trend.add(output["returns"])
        due = self._stage != before and not (open_ended and steps < self.not_before)
        if not (due or (open_ended and steps >= module.max_steps)):
            return
        if open_ended:
            found = self.validate_together(module)
            self.check_gain(found, module.trained_for)
            trainer.should_stop |= self.wait_count >= self.patience
            if share := self.config.step_share:
                self.not_before = steps + round(found.steps / share)
        else:
            size = self.config.validation_size(module.simulator.horizon, module.task)
            found = _validate(module, module.policy, size)

        self.recent = [*self.recent, found.returns][-_RECENT:]
        self.fresh = summarise(found.returns, module.task.alpha)
        self._add_candidate(module, found)

    def _add_candidate(self, module: RLModule, found: Validated) -> None:
        objective = module.trained_for if self.config.deliver == "best" else module.objective
        candidate = {
            "score": float(objective.value(found.returns)),
            "shortfall": found.shortfall,
            "episodes": module.progress.episodes,
            "state": {k: v.to("cpu", copy=True) for k, v in module.policy.state_dict().items()},
        }
        self.candidates = sorted([candidate, *self.candidates], key=_rank)[:_CANDIDATES]

    def validate_together(self, module: RLModule) -> Validated:
        """Each process plays its share of the validation episodes."""
        size = self.config.validation_size(module.simulator.horizon, module.task)
        share = math.ceil(size / module.trainer.world_size)
        return _validate(module, module.policy, share, module.global_rank, gather=module.gather)

    def check_gain(self, found: Validated, objective: Objective) -> None:
        """A gain comes nearer to the limit, or is likely better within it. All else waits.

        A flat validation does not, if training has yet to find a success or its returns still rise.
        """
        if (
            self.best is None
            or found.shortfall < self.shortfall
            or (
                found.shortfall == 0 and likely_better(compare(found.returns, self.best, objective))
            )
        ):
            self.best, self.shortfall = found.returns, found.shortfall
        elif objective.value(found.returns) != objective.value(self.best) or not (
            self.trend.awaits_success() or self.trend.rose(objective)
        ):
            self.wait_count += 1

    def select_policy(self, module: RLModule) -> tuple[Policy, int]:
        """The policy to deliver, and the episodes that it had trained for.

        A correction to a rule is delivered only if it does better than none.
        """
        chosen = self._best_candidate(module)
        if module.policy.base_rule is None or self.config.deliver == "last":
            return chosen
        untouched = copy.deepcopy(module.policy)
        untouched.clear_output()
        return chosen if self._improves(module, chosen[0], untouched) else (untouched, 0)

    def _improves(self, module: RLModule, policy: Policy, on: Policy) -> bool:
        """Whether it is no worse on the validation episodes, and likely better on further ones.

        No more of a history can be drawn. If it is long, a lead there has to do.
        """
        horizon, objective = module.simulator.horizon, module.trained_for
        size = self.config.validation_size(horizon, module.task)
        ours, theirs = (_validate(module, own, size) for own in (policy, on))
        if ours.rank(objective) < theirs.rank(objective):
            return False
        size = self.config.selection_size(horizon, module.task)
        ours, theirs = (_validate(module, own, size, _SELECTION) for own in (policy, on))
        if ours.shortfall != theirs.shortfall:
            return ours.shortfall < theirs.shortfall
        overlap = _overlap(module, size)
        gain = compare(ours.returns, theirs.returns, objective, overlap)
        if module.simulator.replays_history and size / overlap >= _LONG_HISTORY:
            return gain.difference > 0
        return likely_better(gain)

    def _best_candidate(self, module: RLModule) -> tuple[Policy, int]:
        """The last policy, unless an earlier one does better.

        The highest of many noisy scores is biased upwards. So the candidates that scored above the
        last policy meet it again on more episodes, and one that is likely better replaces it.
        On real dates the same noise would come again, so there it must be clearly better.
        Under a limit all candidates play, and one that comes nearer to the limit goes first. A gain
        counts only well inside the limit, since overstepping it would always bring one.
        """
        chosen, objective = (module.policy, module.progress.episodes), module.trained_for
        last_score = float(objective.value(self.recent[-1])) if self.recent else -torch.inf
        limited = bool(module.task.all_limits)
        candidates = [own for own in self.candidates if limited or own["score"] > last_score]
        if self.config.deliver == "last" or not candidates:
            return chosen
        size = self.config.selection_size(module.simulator.horizon, module.task)
        last = _validate(module, module.policy, size, _SELECTION)
        best, tested = last.rank(objective), module.simulator.for_validation()
        overlap = _overlap(module, size)
        for candidate in candidates:
            policy = copy.deepcopy(module.policy)
            policy.load_state_dict(candidate["state"])
            found = _validate(module, policy, size, _SELECTION)
            gain = compare(found.returns, last.returns, objective, overlap)
            leads = gain.verdict == "better" if tested.replays_history else likely_better(gain)
            wins = (leads and not found.lacks_margin) or found.shortfall < last.shortfall
            if wins and found.rank(objective) > best:
                chosen, best = (policy, candidate["episodes"]), found.rank(objective)
        return chosen

    def still_improving(self, module: RLModule) -> bool:
        """Whether the budget ended a run whose last validation is its best, and clearly a gain."""
        stopped_early = module.task.episodes is None and self.wait_count >= self.patience
        if stopped_early or len(self.recent) < 2:
            return False
        last, earlier = self.recent[-1], self.recent[: max(len(self.recent) - 2, 1)]
        gains = [compare(last, returns, module.trained_for) for returns in earlier]
        leads = any(own["episodes"] == module.progress.episodes for own in self.candidates)
        return leads and all(
            gain.verdict == "better" and gain.difference > 0.1 * last.std() for gain in gains
        )

    def _stage_of(self, module: RLModule) -> int:
        if (budget := module.task.episodes) is None:
            return module.progress.iterations // EVERY_ITERATIONS
        return module.progress.episodes * self.config.validations // budget

    def state_dict(self) -> dict[str, Any]:
        return {"finalists": self.candidates, "recent": self.recent}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.candidates, self.recent = state["finalists"], state["recent"]

    def early_stopping_state(self) -> dict[str, Any]:
        """It is saved with the module, whose step sizes follow the wait count."""
        return {
            "stalls": self.wait_count,
            "best": self.best,
            "shortfall": self.shortfall,
            "discarded": list(self.discarded),
            "not_before": self.not_before,
            "trend": self.trend.state_dict(),
        }

    def load_early_stopping_state(self, state: dict[str, Any]) -> None:
        self.wait_count, self.best = state["stalls"], state["best"]
        self.shortfall = state.get("shortfall", 0.0)
        self.discarded = Progress(*state.get("discarded", ()))
        self.not_before = state.get("not_before", 0)
        self.trend.load_state_dict(state.get("trend", {"untrained": -math.inf}))


def _rank(candidate: dict[str, Any]) -> tuple[float, float]:
    return candidate.get("shortfall", 0.0), -candidate["score"]


def _overlap(module: RLModule, episodes: int) -> float:
    tested = module.simulator.for_validation()
    return overlap_of(tested.describe(), episodes) if tested.replays_history else 1


def _validate(
    module: RLModule, policy: Policy, size: int, part: int = 0, **options: Any
) -> Validated:
    tested, device = module.simulator.for_validation(), policy.scaler.mean.device
    return validate(
        tested, greedy_actor(policy, tested), module.task, size, device, part, **options
    )
