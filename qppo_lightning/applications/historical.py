"""An environment on real windows of a table, with its dates split to train, validate and test."""

from __future__ import annotations

import abc
import copy
import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from qppo_lightning.applications.data.holdout import Split
from qppo_lightning.applications.data.table import Table
from qppo_lightning.envs.base import BuiltIn, Rule
from qppo_lightning.envs.protocols import Facts, Predict
from qppo_lightning.envs.tuning import (
    Point,
    Score,
    pattern_search,
    play_rule,
    replaced,
    score_totals,
)
from qppo_lightning.errors import InputError, warn
from qppo_lightning.risk import Limits, Objective
from qppo_lightning.rollouts.actors import rule_actor

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from tensordict import TensorDict

StepLog = dict[str, np.ndarray]
"""One actor's `step_info` over a walk, with a row for each date on which it decided."""
Chooser = Callable[["HistoricalEnv"], Tensor]
"""The action of a policy or a rule in a simulator's present state."""
BestBaseline = Callable[[dict[str, np.ndarray]], str]
"""Names the best rule, given each actor's gains."""
_HALVINGS, _MOST_TRIALS = 4, 60


class Real(NamedTuple):
    """A parameter that may take any value: where its search starts, and its first step."""

    start: float
    step: float


SearchSpace = Mapping[str, Real | list[Any]]
"""The parameters of a rule. A list holds the values to try, the default first."""


@dataclass
class BacktestReport:
    """What a backtest shows, from the step logs of the policy and the rules."""

    gains: dict[str, np.ndarray]
    """Each actor's series, on which they are compared. Larger is better."""
    meaning: str
    """What one value of that series is."""
    overlap: int
    """How many neighbouring values share data."""
    figures: dict[str, dict[str, float]]
    pictures: dict[str, tuple[Figure, str]]
    """Each with its caption."""
    periods: pd.DataFrame
    """Each actor's result, with a row for each date."""
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)


class HistoricalEnv(BuiltIn):
    """A decision is made at the close of a row, from that row and earlier ones.

    The last part of the training `rows` is kept for validation, and later rows are held out.
    """

    differentiable = replays_history = tunes_within_limit = True
    decision: ClassVar[str]
    """The key of `step_info` that holds each series' decision, and its column in a backtest."""
    validation_share: ClassVar[float] = 0.2
    limits = Limits()

    def __init__(
        self, table: Table, rows: range, steps: int, fewest: int, keeps_dates: bool = True
    ) -> None:
        """A window has `steps` outcomes, or as few as `fewest` where the rows are short.

        Unless it `keeps_dates` for validation, a subclass keeps something else apart.
        """
        self.table, self.training_rows, self.steps, self.fewest = table, rows, steps, fewest
        self.trained_on: Split | None = None
        held_out = len(table.values) - rows.stop
        if len(rows) <= fewest or 0 < held_out < fewest:
            raise InputError(
                f"{table.source}: the history is too short. Its {len(table.values)} rows leave "
                f"{len(rows)} to train on ({fewest + 1} are needed) and {held_out} held out (none, "
                f"or at least {fewest}). Give more data, or change env.holdout."
            )
        apart = max(round(self.validation_share * len(rows)), 2 * fewest)
        self.validation_rows = fitted = range(rows.start + 1, rows.stop)
        if keeps_dates and len(rows) >= 3 * apart:
            fitted, self.validation_rows = fitted[:-apart], fitted[-apart:]
        elif keeps_dates:
            warn("The history is too short to keep dates for validation, so expect overfitting.")
        self.training = True
        self.play_on(fitted)

    def play_on(self, span: range) -> None:
        """Draw windows whose outcomes lie in these rows."""
        self.span, self.horizon = span, min(self.steps, len(span))

    @property
    @abc.abstractmethod
    def stated_terms(self) -> set[str]:
        """The `money_keys` that need no value, as a file gives one for every product or asset."""

    @property
    def names(self) -> list[str]:
        """What the decisions are about."""
        return list(self.table.values)

    @property
    def starts(self) -> range:
        """The rows at whose close a window may begin."""
        return range(self.span.start - 1, self.span.stop - self.horizon)

    def tested_on(self, span: range) -> Self:
        tested = copy.copy(self)
        tested.training = False
        tested.play_on(span)
        return tested

    def for_tuning(self, span: range) -> Self:
        """The simulator on which rules and policies are chosen."""
        return self.tested_on(span)

    def for_validation(self) -> Self:
        return self.for_tuning(self.validation_rows) if self.training else self

    def for_rule_choice(self) -> Self:
        """A rule has too few parameters to learn dates by heart, so all training rows may judge."""
        return self.for_tuning(range(self.span.start, self.training_rows.stop))

    def for_evaluation(self) -> Self:
        held_out = range(self.training_rows.stop, len(self.table.values))
        return self.tested_on(held_out) if held_out else self.for_validation()

    def for_stress_test(self, trained: Self) -> Self:
        tested = self.for_evaluation()
        tested.trained_on = Split(trained.table, trained.training_rows, trained.horizon)
        tested._split().against(tested.trained_on)
        return tested

    def describe(self) -> Facts:
        facts = self._split().describe()["holdout"]
        if self.span.start < self.training_rows.stop:
            facts["trained_rows"] = facts["rows"]
            facts["note"] = (
                "Not a fair test: nothing is held out, so these are the validation windows."
            )
        return {"holdout": facts}

    def _split(self) -> Split:
        known = replace(self.table, values=self.table.values.iloc[: self.span.stop])
        return Split(known, range(self.span.start), self.scored_steps, self.trained_on)

    @property
    def scored_steps(self) -> int:
        """The steps of a window whose outcomes count."""
        return self.horizon

    def note_limits(self, limits: Limits) -> None:
        self.limits = limits

    def tune_rules(
        self, spaces: Mapping[str, SearchSpace], objective: Objective, discount: float, windows: int
    ) -> dict[str, Rule]:
        """Each rule with its best parameters on the training windows, within any limits."""
        tested = self.for_tuning(self.span)

        def tune(name: str, space: SearchSpace) -> Rule:
            def make_rule(env: Self, point: Point) -> Rule:
                rule = env.restore_rule({"rule": name, **dict(zip(space, point, strict=True))})
                assert rule is not None
                return rule

            def score(points: list[Point]) -> Iterator[Score]:
                for point in points:
                    rule = make_rule(tested, point)
                    totals = play_rule(tested, rule, windows, discount, metrics=bool(self.limits))
                    yield score_totals(totals, objective, self.limits)

            start = tuple(own.start if isinstance(own, Real) else own[0] for own in space.values())
            polls = [functools.partial(_poll, *pair) for pair in enumerate(space.values())]
            best = pattern_search(score, [start], polls, _HALVINGS, most_trials=_MOST_TRIALS)
            return make_rule(self, best)

        return {name: tune(name, space) for name, space in spaces.items()}

    @abc.abstractmethod
    def observe(self) -> Tensor:
        """What the policy sees now: in training, in a backtest and in `qppo act`."""

    @abc.abstractmethod
    def begin_walk(self, rows: range, before: Self | None) -> range:
        """Get ready to decide on these rows, going on from the simulator `before`, if there is one.

        Returns the rows on which it will decide, which may begin earlier to set the scene.
        """

    @abc.abstractmethod
    def cut_windows(self, log: StepLog, rows: range, episodes: int) -> TensorDict:
        """A walk over these rows as episodes like an evaluation's, in time order.

        They have the `reward` and the `info` under `next`. There are at most `episodes` of them.
        """

    @abc.abstractmethod
    def report(
        self, logs: dict[str, StepLog], rows: range, best_baseline: BestBaseline, alpha: float
    ) -> BacktestReport:
        """The report of a walk over these rows."""

    @abc.abstractmethod
    def decide_with(self, choose: Chooser, given: dict[str, Any]) -> dict[str, Any]:
        """Write today's decision to a file, and return what `qppo act` prints."""

    def decide(self, predict: Predict, given: dict[str, Any]) -> dict[str, Any]:
        def choose(today: HistoricalEnv) -> Tensor:
            return torch.as_tensor(predict(today._shaped_observation()))

        return self.decide_with(choose, given)

    def decide_by_rule(
        self,
        name: str,
        parameters: dict[str, Any],
        given: dict[str, Any],
        correct: Callable[..., Any] | None = None,
        own: Rule | None = None,
    ) -> dict[str, Any]:
        def choose(today: HistoricalEnv) -> Tensor:
            if (rule := own or today.restore_rule(parameters)) is None:
                raise InputError(
                    f"{name} is a rule that was made in Python, which `qppo act` cannot play. "
                    "Let the policy decide with rule=policy, or name another rule."
                )
            action = rule_actor(rule, today)(today.observe(), *torch.zeros(2))
            if correct is None:
                return action
            return torch.as_tensor(correct(today._shaped_observation(), base_action=action))

        return self.decide_with(choose, given)

    def _shaped_observation(self) -> np.ndarray:
        return self.observe().view(-1, *self.observation_space.shape or ()).numpy()


def _poll(index: int, parameter: Real | list[Any], point: Point, step: float) -> list[Point]:
    if isinstance(parameter, Real):
        moved = (point[index] + sign * step * parameter.step for sign in (1, -1))
        return replaced(point, index, (round(value, 6) for value in moved))
    return replaced(point, index, parameter if step > 1 / 4 else [])  # small steps seldom tip it
