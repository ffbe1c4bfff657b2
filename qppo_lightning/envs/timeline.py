"""Problems on real, unbroken windows of a table: to train, to validate, and to walk forward."""

from __future__ import annotations

import abc
import copy
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import torch
from matplotlib.figure import Figure
from tensordict import TensorDict
from torch import Tensor

from qppo_lightning.config.typed import convert
from qppo_lightning.data.table import Table
from qppo_lightning.envs.base import Rule, Simulator
from qppo_lightning.envs.history import Split
from qppo_lightning.errors import InputError, QppoWarning
from qppo_lightning.risk import Objective
from qppo_lightning.risk.limits import Limit
from qppo_lightning.seeding import Stream, make_generator

Ledger = dict[str, np.ndarray]
"""One actor's `step_info` over a walk, with a row for each date on which it decided."""
Chooser = Callable[["Timeline"], Tensor]
"""The action of a policy or a rule in a simulator's present state."""
Choices = Mapping[str, tuple[float, float] | tuple[list[Any]]]
"""For each parameter of a rule: its first value and first step, or a list of its values."""
_HALVINGS, _MOST_TRIALS = 4, 60


@dataclass
class Review:
    """What a backtest shows, from the ledgers of the policy and the rules."""

    gains: dict[str, np.ndarray]
    """Each actor's series, on which they are compared. Larger is better."""
    meaning: str
    """What one value of that series is."""
    overlap: int
    """How many neighbouring values share data."""
    figures: dict[str, dict[str, float]]
    pictures: dict[str, tuple[Figure, str]]
    """Each with its caption."""
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)


class Timeline(Simulator):
    """A decision is made at the close of a row, from that row and earlier ones.

    The last part of the training `rows` is kept for validation, and later rows are held out.
    """

    differentiable = True
    decision: ClassVar[str]
    """The key of `step_info` that holds each series' decision, and its column in a backtest."""
    validation_share: ClassVar[float] = 0.2
    limit: Limit | None = None

    def __init__(self, table: Table, rows: range, steps: int, fewest: int) -> None:
        """A window has `steps` outcomes, or as few as `fewest` where the rows are short."""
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
        if len(rows) >= 3 * apart:
            fitted, self.validation_rows = fitted[:-apart], fitted[-apart:]
        else:
            message = (
                "The history is too short to keep dates for validation, so expect overfitting."
            )
            warnings.warn(message, QppoWarning, stacklevel=2)
        self.training = True
        self.play_on(fitted)

    def play_on(self, span: range) -> None:
        """Draw windows whose outcomes lie in these rows."""
        self.span, self.horizon = span, min(self.steps, len(span))

    @property
    def names(self) -> list[str]:
        """What the decisions are about."""
        return list(self.table.values)

    @property
    def starts(self) -> range:
        """The rows at whose close a window may begin."""
        return range(self.span.start - 1, self.span.stop - self.horizon)

    def tested_on(self, span: range) -> Self:
        twin = copy.copy(self)
        twin.training = False
        twin.play_on(span)
        return twin

    def for_validation(self) -> Self:
        return self.tested_on(self.validation_rows) if self.training else self

    def for_evaluation(self) -> Self:
        held_out = range(self.training_rows.stop, len(self.table.values))
        return self.tested_on(held_out or self.validation_rows)

    def for_stress_test(self, trained: Simulator) -> Self:
        assert isinstance(trained, Timeline)
        tested = self.for_evaluation()
        tested.trained_on = Split(trained.table, trained.training_rows, trained.horizon)
        tested._split().against(tested.trained_on)
        return tested

    def describe(self) -> dict[str, Any]:
        facts = self._split().describe()["holdout"]
        if self.span.start < self.training_rows.stop:
            facts["trained_rows"] = facts["rows"]
            facts["note"] = (
                "Not a fair test: nothing is held out, so these are the validation dates."
            )
        return {"holdout": facts}

    def _split(self) -> Split:
        known = replace(self.table, values=self.table.values.iloc[: self.span.stop])
        return Split(known, range(self.span.start), self.scored_steps, self.trained_on)

    @property
    def scored_steps(self) -> int:
        """The steps of a window whose outcomes count."""
        return self.horizon

    def note_limit(self, limit: Limit) -> None:
        self.limit = limit

    def tuned(
        self, name: str, choices: Choices, objective: Objective, discount: float, episodes: int
    ) -> Rule:
        """The best parameters on the training windows, by a search along each in turn."""
        twin, scores = self.tested_on(self.span), dict[tuple[Any, ...], tuple[float, float]]()

        def score(parameters: dict[str, Any]) -> tuple[float, float]:
            if (key := tuple(parameters.values())) not in scores:
                scores[key] = twin._score(name, parameters, objective, discount, episodes)
            return scores[key]

        best = {
            key: choice[0] if len(choice) == 2 else choice[0][0] for key, choice in choices.items()
        }
        halvings = 0
        while halvings < _HALVINGS and len(scores) < _MOST_TRIALS:
            before = best
            for key, choice in choices.items():
                if len(choice) == 2:
                    values = [round(best[key] + k * choice[1] / 2**halvings, 6) for k in (1, -1)]
                else:
                    values = choice[0] if halvings < 2 else []
                best = max(best, *({**best, key: value} for value in values), best, key=score)
            halvings += best == before
        rule = self.restore_rule({"rule": name, **best})
        assert rule is not None
        return rule

    @torch.inference_mode()
    def _score(
        self,
        name: str,
        parameters: dict[str, Any],
        objective: Objective,
        discount: float,
        episodes: int,
    ) -> tuple[float, float]:
        """Coming nearer to a limit goes before the objective."""
        rule = self.restore_rule({"rule": name, **parameters})
        assert rule is not None
        seen, infos = self.reset(episodes, make_generator(Stream.BASELINE_TUNING)), []
        totals = {"return": torch.zeros(episodes)}
        for time in range(self.horizon):
            seen, reward, *_ = self.step(rule.act(seen))
            totals["return"] += discount**time * reward
            infos += [TensorDict(self.step_info(), [episodes])] if self.limit else []
        if self.limit is None:
            return 0.0, float(objective.value(totals["return"]))
        totals.update(self.metrics(TensorDict({("next", "info"): torch.stack(infos, 1)})))
        room = self.limit.room(self.limit.totals(totals))
        return min(room, 0), float(objective.value(totals["return"]))

    @abc.abstractmethod
    def observe(self) -> Tensor:
        """What the policy sees now: in training, in a backtest and in `qppo act`."""

    @abc.abstractmethod
    def begin_walk(self, rows: range, before: Any) -> range:
        """Get ready to decide on these rows, going on from the simulator `before`, if there is one.

        Returns the rows on which it will decide, which may begin earlier to set the scene.
        """

    @abc.abstractmethod
    def cut_windows(self, ledger: Ledger, rows: range, episodes: int) -> TensorDict:
        """A walk over these rows as episodes like an evaluation's, in time order.

        They have the `reward` and the `info` under `next`. There are at most `episodes` of them.
        """

    @abc.abstractmethod
    def review(
        self, ledgers: dict[str, Ledger], rows: range, rival: Callable[[Any], str], alpha: float
    ) -> Review:
        """Judge a walk over these rows. `rival` names the best rule, given each actor's gains."""

    @abc.abstractmethod
    def decide_with(self, choose: Chooser, given: dict[str, Any]) -> dict[str, Any]:
        """Write today's decision to a file, and return what `qppo act` prints."""

    def decide(self, predict: Callable[[Any], Any], given: dict[str, Any]) -> dict[str, Any]:
        def choose(today: Timeline) -> Tensor:
            seen = today.observe().view(-1, *today.observation_space.shape or ())
            return torch.as_tensor(predict(seen.numpy()))

        return self.decide_with(choose, given)


def output_path(given: dict[str, Any], default: str, inputs: tuple[str, ...]) -> Path:
    """Where `qppo act` writes. It is never one of the files that it reads."""
    out = Path(convert(given.get("out", default), str, "out")).expanduser()
    if out.is_dir() or out.suffix.lower() in (".xls", ".xlsx", ".parquet"):
        raise InputError(f"out={out} must name a CSV file, such as {default}.")
    for key in inputs:
        source = Path(str(given.get(key, ""))).expanduser()
        if out.exists() and source.is_file() and out.samefile(source):
            raise InputError(
                f"out={out} is the file of {key}, which would be lost. Choose another."
            )
    return out
