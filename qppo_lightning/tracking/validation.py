"""Keeps the best policy, judged on episodes apart from the final evaluation's."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from qppo_lightning.config.run import EvaluationConfig
from qppo_lightning.evaluation import play, summarise
from qppo_lightning.policies.storage import save_policy
from qppo_lightning.rollout import greedy_actor
from qppo_lightning.seeding import Stream


class Validation(Callback):
    """Runs on the training simulator, so held-out dates never choose a policy."""

    def __init__(self, path: Path, config: EvaluationConfig) -> None:
        self.path = path
        self.config = config
        self.fresh: dict[str, Any] = {}
        """The figures of this training step, if it was validated."""
        self.returns = torch.empty(0)
        self.best: dict[str, Any] = {}

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self._stage = self._stage_of(module)
        self.write_best(module)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        self.fresh = {}
        if self._stage_of(module) == self._stage:
            return
        self._stage = self._stage_of(module)
        actor, episodes = greedy_actor(module.policy), self.config.validation_episodes
        played = play(
            module.simulator, actor, module.task, episodes, Stream.VALIDATION, module.device
        )
        self.returns = played["return"]
        self.fresh = summarise(self.returns, module.task.alpha)
        score = float(module.objective.value(self.returns))
        if not self.best or score >= self.best["score"]:
            state = {k: v.to("cpu", copy=True) for k, v in module.policy.state_dict().items()}
            self.best = {"score": score, "episodes": module.progress.episodes, "state": state}
            self.write_best(module)

    def write_best(self, module: Any) -> None:
        if self.best:
            save_policy(module.policy, self.path, self.best["state"])

    def _stage_of(self, module: Any) -> int:
        return module.progress.episodes * self.config.validations // module.task.episodes

    def state_dict(self) -> dict[str, Any]:
        return self.best

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best = state
