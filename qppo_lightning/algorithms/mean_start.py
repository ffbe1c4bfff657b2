"""A start on the mean, for problems whose tail gives little or no signal at first.

The mean learns from every episode, so it finds successes that lie far above the tail. It may also
settle on a risky way, which no small step for the tail leaves. So a run has three phases:

1. MEAN: PPO's updates, for as long as the training returns rise.
2. TRIAL: the objective's own updates, from the untrained networks again.
3. OBJECTIVE: the same updates, from whichever of the two policies validated better.

The objective learns from fewer episodes than the mean. So the mean goes on until the objective's
updates are likely to gain more, and where even the mean is slow to learn, there is no trial.
"""

from collections.abc import Callable
from typing import Any

from lightning.pytorch import Trainer
from torch import Tensor

from qppo_lightning.algorithms.module import RLModule
from qppo_lightning.algorithms.schedules import Progress
from qppo_lightning.algorithms.validation import EVERY_ITERATIONS, Validation
from qppo_lightning.config.run import Task
from qppo_lightning.evaluation.episodes import Validated
from qppo_lightning.risk import Objective

# Shares of the budget. After the first, a new start could not catch up.
_LAST_TRIAL, _LAST_ON_MEAN, _LONGEST_TRIAL = 0.5, 0.8, 0.2
_LONGEST_WINDOW, _PLATEAU_WINDOWS = 0.025, 3
_FEWEST_TAIL_BATCHES = 15
_LEAST_GAIN = 0.1  # of the returns' deviation
MEAN, TRIAL, OBJECTIVE = range(3)
_SAVED = ("phase", "last_rise", "means", "other", "mean_score", "ends", "from_mean")


class MeanStart(Validation):
    """Validation that also moves a run through the phases. Every process needs it."""

    def __init__(self, task: Task, tail_batches_left: Callable[[], float] | None = None) -> None:
        """Without `tail_batches_left`, the first phase ends whatever the tail has to gain."""
        super().__init__(task)
        self._tail_batches_left = tail_batches_left
        self.in_every_process = True
        self.phase = MEAN
        self.last_rise = 0
        """The iteration at which the training returns last rose."""
        self.means: dict[int, float] = {}
        """The mean of each validation in the first phase, by the training steps before it."""
        self.other: dict[str, Tensor] = {}
        """The networks that are not in training: the untrained ones, then those of the mean."""
        self.mean_score = (0.0, 0.0)
        self.ends: list[int] = []
        """The training episodes after which each phase so far ended."""
        self.from_mean = True
        """Whether the policy in training descends from the mean's."""

    def note_trained_start(self) -> None:
        super().note_trained_start()
        self.phase = OBJECTIVE

    def on_train_batch_start(self, trainer: Trainer, module: RLModule, *_: Any) -> None:
        if self.phase == MEAN and not self.other:
            self.other = module.networks()

    def on_train_batch_end(self, trainer: Trainer, module: RLModule, *given: Any) -> None:
        super().on_train_batch_end(trainer, module, *given)
        if module.budget_share(module.progress) >= 1:
            return
        if self.phase == MEAN:
            if self.fresh:
                self.means = {**self.means, module.progress.env_steps: self.fresh["mean"]}
            if self._mean_is_done(module) and not self._mean_gains_more(module):
                self._end_mean(module)
        elif self.phase == TRIAL and self._trial_is_done(module):
            self._end_trial(module)

    def check_gain(self, found: Validated, objective: Objective) -> None:
        if self.phase != MEAN:
            super().check_gain(found, objective)

    def _mean_is_done(self, module: RLModule) -> bool:
        """A plateau must last half as long as the rise before it. Ties from the start are none."""
        iterations, spent = module.progress.iterations, module.budget_share(module.progress)
        window = min(max(int(_LONGEST_WINDOW * iterations / spent), 1), EVERY_ITERATIONS)
        if iterations % window == 0:
            waiting = self.trend.awaits_success() or self.trend.best is None
            if self.trend.rose(module.objective) or waiting:
                self.last_rise = iterations
        plateau = max(_PLATEAU_WINDOWS * window, self.last_rise / 2)
        return iterations - self.last_rise >= plateau or spent >= _LAST_ON_MEAN

    def _mean_was_slow(self, module: RLModule) -> bool:
        """Whether its rise took longer than a trial lasts."""
        spent = module.budget_share(module.progress) * self.last_rise / module.progress.iterations
        return self._tail_batches_left is not None and spent > _LONGEST_TRIAL

    def _mean_gains_more(self, module: RLModule) -> bool:
        """Whether the tail has too few batches left, or less to gain than the mean gained of late.

        At the same mean, a tail can gain at most its distance from that mean.
        """
        if self._tail_batches_left is None or not self.means:
            return False
        if self._mean_was_slow(module) and self._tail_batches_left() < _FEWEST_TAIL_BATCHES:
            return True
        last, steps = self.recent[-1], max(self.means)
        halfway = self.means[min(self.means, key=lambda own: abs(own - steps / 2))]
        gains_more = abs(last.mean() - module.objective.value(last)) < last.mean() - halfway
        return module.trainer.strategy.reduce_boolean_decision(bool(gains_more))

    def _trial_could_catch_up(self, module: RLModule) -> bool:
        """Whether the mean was quick to learn, by its training returns or else by validation.

        The training returns alone may rise for long just because exploration shrinks.
        """
        spent = module.budget_share(module.progress)
        if spent < _LAST_TRIAL and not self._mean_was_slow(module):
            return True
        trial_steps = module.progress.env_steps * _LONGEST_TRIAL / spent
        early = [mean for steps, mean in self.means.items() if steps <= trial_steps]
        if self._tail_batches_left is None or not 0 < len(early) < len(self.means):
            return False
        last = self.recent[-1]
        settled = last.mean() - early[-1] < _LEAST_GAIN * last.std(correction=0)
        return module.trainer.strategy.reduce_boolean_decision(bool(settled))

    def _end_mean(self, module: RLModule) -> None:
        untrained, self.other, self.phase = self.other, {}, OBJECTIVE
        self.ends = [module.progress.episodes]
        if self._trial_could_catch_up(module):
            self.from_mean = False
            self.other, self.phase = module.networks(), TRIAL
            self.mean_score, self.discarded = self._score(module), module.progress
            self._go_on_from(module, untrained)

    def _trial_is_done(self, module: RLModule) -> bool:
        spent = module.budget_share(module.progress) - module.budget_share(self.discarded)
        return spent >= _LONGEST_TRIAL or self.wait_count >= self.patience / 4

    def _end_trial(self, module: RLModule) -> None:
        of_mean, self.other, self.phase = self.other, {}, OBJECTIVE
        self.ends = [*self.ends, module.progress.episodes]
        self.from_mean = self._score(module) < self.mean_score
        if self.from_mean:
            pairs = zip(module.progress, self.discarded, strict=True)
            self.discarded = Progress(*(total - on_mean for total, on_mean in pairs))
            self._go_on_from(module, of_mean)

    def _go_on_from(self, module: RLModule, networks: dict[str, Tensor]) -> None:
        self.best, self.not_before = None, 0
        if self.wait_count < self.patience:  # else the run has just ended
            self.wait_count = 0
        self.trend.restart()
        module.go_on_from(networks)

    def _score(self, module: RLModule) -> tuple[float, float]:
        """The objective in validation. Where tails tie, the mean shows who is nearer a success."""
        returns = self.validate_together(module).returns
        return float(module.objective.value(returns)), float(returns.mean())

    def history(self, episodes: int) -> dict[str, Any] | None:
        """For a run's results: how its `episodes` were spent, unless it began from a policy."""
        if self.phase == OBJECTIVE and not self.ends:
            return None
        on_mean, with_trial = [*self.ends, episodes, episodes][:2]
        tried = len(self.ends) > 1 or self.phase == TRIAL
        return {
            "mean_episodes": on_mean,
            "trial_episodes": with_trial - on_mean if tried else 0,
            "went_on_from": "mean" if self.from_mean else "trial",
        }

    def early_stopping_state(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in _SAVED}
        return {**super().early_stopping_state(), "mean_start": own}

    def load_early_stopping_state(self, state: dict[str, Any]) -> None:
        super().load_early_stopping_state(state)
        vars(self).update(state.get("mean_start", {"phase": OBJECTIVE}))
