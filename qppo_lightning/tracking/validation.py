"""Finds the best policy, on episodes apart from the final evaluation's."""

from __future__ import annotations

import copy
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from qppo_lightning.config.run import EvaluationConfig
from qppo_lightning.envs.timeline import Timeline
from qppo_lightning.evaluation import Validated, overlap_of, summarise, validate
from qppo_lightning.policies.policy import Policy
from qppo_lightning.policies.storage import save_policy
from qppo_lightning.risk.comparison import compare, likely_better
from qppo_lightning.rollout import greedy_actor

_FINALISTS, _RECENT = 3, 4
_PLAY_OFF = 2**20  # a part of the validation stream that no process plays in training


class Validation(Callback):
    """Runs on the training simulator, so held-out dates never choose a policy."""

    def __init__(self, path: Path, config: EvaluationConfig) -> None:
        self.path = path
        self.config = config
        self.fresh: dict[str, Any] = {}
        """The figures of this training step, if it was validated."""
        self.finalists: list[dict[str, Any]] = []
        """The policies with the highest scores, best first."""
        self.recent: list[Tensor] = []
        """The returns of the last validations, oldest first."""

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._stage = self._stage_of(module)
        self.write_best(module)

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, *_: Any) -> None:
        self.fresh, found = {}, outputs.get("validated")  # as an open-ended run does itself
        if self._stage_of(module) != self._stage:
            self._stage = self._stage_of(module)
            size = self.config.validation_size(module.simulator.horizon, module.task)
            found = _validate(module, module.policy, size)
        if found is None:
            return
        returns = found.returns
        self.recent = [*self.recent, returns][-_RECENT:]
        self.fresh = summarise(returns, module.task.alpha)
        objective = module.trained_for if self.config.deliver == "best" else module.objective
        entry = {
            "score": float(objective.value(returns)),
            "shortfall": found.shortfall,
            "episodes": module.progress.episodes,
            "state": {k: v.to("cpu", copy=True) for k, v in module.policy.state_dict().items()},
        }
        self.finalists = sorted([entry, *self.finalists], key=_rank, reverse=True)[:_FINALISTS]
        if self.finalists[0] is entry:
            self.write_best(module)

    def write_best(self, module: Any) -> None:
        """Save the policy with the highest score so far."""
        if self.finalists:
            save_policy(module.policy, self.path, self.finalists[0]["state"])

    def choose(self, module: Any) -> tuple[Policy, int]:
        """The policy to deliver, and the episodes that it had trained for.

        The highest of many noisy scores is partly luck. So the finalists that scored above the
        last policy meet it again on more episodes, and one that is likely better replaces it.
        On real dates the same luck would come again, so there it must be clearly better.
        Under a limit all finalists play, and one that comes nearer to the limit goes first. A gain
        counts only well inside the limit, since overstepping it would always bring one.
        """
        chosen, objective = (module.policy, module.progress.episodes), module.trained_for
        last_score = float(objective.value(self.recent[-1])) if self.recent else -torch.inf
        rivals = [
            finalist
            for finalist in self.finalists
            if module.limit or finalist["score"] > last_score
        ]
        if self.config.deliver == "last" or not rivals:
            return chosen
        size = self.config.final_size(module.simulator.horizon, module.task)
        last = _validate(module, module.policy, size, _PLAY_OFF)
        best, tested = last.rank(objective), module.simulator.for_validation()
        on_dates = isinstance(tested, Timeline)
        overlap = overlap_of(tested.describe(), size) if on_dates else 1
        for rival in rivals:
            policy = copy.deepcopy(module.policy)
            policy.load_state_dict(rival["state"])
            found = _validate(module, policy, size, _PLAY_OFF)
            gain = compare(found.returns, last.returns, objective, overlap)
            leads = gain.verdict == "better" if on_dates else likely_better(gain)
            wins = (leads and not found.narrow) or found.shortfall < last.shortfall
            if wins and found.rank(objective) > best:
                chosen, best = (policy, rival["episodes"]), found.rank(objective)
        return chosen

    def still_improving(self, module: Any) -> bool:
        """Whether the budget ended a run whose last validation is its best, and clearly a gain."""
        if module.budget.settled or len(self.recent) < 2:
            return False
        last, earlier = self.recent[-1], self.recent[: max(len(self.recent) - 2, 1)]
        gains = [compare(last, returns, module.trained_for) for returns in earlier]
        leads = any(f["episodes"] == module.progress.episodes for f in self.finalists)
        return leads and all(
            gain.verdict == "better" and gain.difference > 0.1 * last.std() for gain in gains
        )

    def _stage_of(self, module: Any) -> int:
        budget = module.task.episodes
        return module.progress.episodes * self.config.validations // budget if budget else 0

    def state_dict(self) -> dict[str, Any]:
        return {"finalists": self.finalists, "recent": self.recent}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.finalists, self.recent = state["finalists"], state["recent"]


def _rank(finalist: dict[str, Any]) -> tuple[float, float]:
    return -finalist.get("shortfall", 0.0), finalist["score"]


def _validate(module: Any, policy: Policy, episodes: int, part: int = 0) -> Validated:
    actor, device = greedy_actor(policy), policy.scaler.mean.device
    return validate(module.simulator, actor, module.task, episodes, device, part)
