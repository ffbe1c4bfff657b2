"""A long-only portfolio over one window of real returns."""

from __future__ import annotations

import copy
import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor
from torch.nn import functional as F

from qppo_lightning.applications.allocation import baselines
from qppo_lightning.applications.allocation.market import FEATURES, Market
from qppo_lightning.applications.allocation.report import portfolio_report
from qppo_lightning.applications.allocation.settings import AllocationConfig
from qppo_lightning.applications.allocation.trades import write_trades
from qppo_lightning.applications.data.table import Table
from qppo_lightning.applications.historical import (
    BacktestReport,
    BestBaseline,
    Chooser,
    HistoricalEnv,
    StepLog,
)
from qppo_lightning.envs.base import Rule, Step, Trace, lines, share
from qppo_lightning.envs.resampling import window_rows
from qppo_lightning.errors import InputError
from qppo_lightning.risk import Objective

if TYPE_CHECKING:
    from tensordict import TensorDict, TensorDictBase

_LEAD_IN, _TUNING_WINDOWS, _TUNING_CELLS = 10, 1_500, 300_000
_STRIDES = ((), (128, 64, 32, 16, 8, 4, 2))
"""In each `env.version`, the rows that each of the first steps of a lead-in covers."""
_LITTLE_TURNOVER = 0.002  # a row
_FIRST_ROWS = 250
_RUIN = -1 + 1e-6  # the worst return of a row, which leaves later ones defined


class Allocation(HistoricalEnv):
    """An action gives each asset a score and two votes: how far to trade, and how much to invest.

    The target weights are the softmax of the scores. A window opens with a lead-in that does not
    count, so that it is scored from holdings that the policy itself has led to. The lead-in spans a
    year in ever shorter strides. Otherwise a policy that never trades would get each window's
    target for nothing.
    """

    decision = "weight"
    validation_share = 0.25
    _mirrored = True
    _returns: Tensor  # [step, episode, asset]

    def __init__(self, config: AllocationConfig, table: Table, rows: range) -> None:
        self.config, self.market = config, Market(table, config)
        self.usual_rule, self.given_rule = "minimum_variance", "target" if config.target else ""
        if (assets := table.values.shape[1]) + config.cash < 2:
            raise InputError(f"{table.source} holds one asset. Add others, or set env.cash=true.")
        self.market.check_terms(slice(rows.start, None))
        self.observation_space = spaces.Box(-np.inf, np.inf, (assets, FEATURES), np.float32)
        self.action_space = spaces.Box(-np.inf, np.inf, (assets, 3), np.float32)
        super().__init__(table, rows, config.horizon, config.horizon)
        # Little is known of risk on the first rows, whose windows would fill the tail.
        first = _FIRST_ROWS if config.version else config.horizon
        self.play_on(self.span[min(first, (len(self.span) - config.horizon) // 4) :])
        self._drift = torch.tensor(self.market.drift(self.span), dtype=torch.float32)

    def play_on(self, span: range) -> None:
        self.span = span
        strides = len(_STRIDES[self.config.version])
        self.lead_in = max(_LEAD_IN, strides + min(self.config.rebalance_every, 4 * self.steps))
        self.horizon = self.lead_in + self.steps

    def tested_on(self, span: range) -> Self:
        tested = super().tested_on(span)
        tested._mirrored = False
        return tested

    def for_tuning(self, span: range) -> Self:
        """Mirrored windows tell risks apart far more sharply. A limit must hold on real ones."""
        tested = self.tested_on(span)
        tested._mirrored = bool(self.config.version) and not self.limits
        return tested

    def for_evaluation(self) -> Self:
        return self.tested_on(super().for_evaluation().span)

    @property
    def scored_steps(self) -> int:
        return self.steps

    def reset(self, episodes: int, generator: torch.Generator, group_size: int = 1) -> Tensor:
        count, every = episodes // group_size, self.config.rebalance_every
        offsets = window_rows(len(self.span) - self.steps + 1, (1, count), generator)[0]
        strides = _STRIDES[self.config.version]
        starts = self.span.start - 1 + offsets - (self.lead_in - len(strides) + sum(strides))
        phases = torch.randint(every, (count,), generator=generator, device=generator.device)
        self.begin(
            share(starts, group_size), self.horizon, share(phases, group_size), None, strides
        )
        self._free_steps = self.lead_in
        if self._mirrored and (reflect := self.config.reflect):
            shape, drift = (self.horizon, count, 1), self._drift.to(self._device)
            flips = torch.rand(shape, generator=generator, device=self._device) < reflect
            flips[: len(strides)] = False
            reflected = (2 * drift - self._returns).clamp(min=-0.99) * self._listed[:-1]
            self._returns = torch.where(share(flips, group_size, 1), reflected, self._returns)
        return self.observe()

    def begin(
        self,
        starts: Tensor,
        steps: int,
        phases: Tensor,
        weights: Tensor | None = None,
        strides: tuple[int, ...] = (),
    ) -> None:
        """Start at the close of these rows, `phases` rows after a trading day.

        Without `weights`, nothing is held yet, and the first decision buys its whole target. The
        first steps cover `strides` rows each.
        """
        market, self._device = self.market, starts.device
        lengths = torch.tensor([0, *strides, *[1] * (steps - len(strides))])
        rows, self._strides = starts.cpu() + lengths.cumsum(0)[:, None], strides
        self.rows = rows.clamp(0, len(market.returns) - 1)
        exists = (rows == self.rows)[1:].to(self._device)

        def window(values: np.ndarray) -> Tensor:
            return torch.from_numpy(values[self.rows.numpy()]).float().to(self._device)

        self._listed = window(market.listed)
        self._returns = window(market.returns)[1:] * exists[..., None]
        if strides:
            logs = market.log_values[self.rows[: len(strides) + 1].numpy()]
            self._returns[: len(strides)] = torch.from_numpy(np.expm1(np.diff(logs, axis=0)))
        self._cash_returns = window(market.cash_returns)[1:] * exists
        self._fees = torch.from_numpy(market.mandate.fees).to(self._returns)
        self._empty = weights is None
        self.weights = torch.zeros_like(self._listed[0]) if weights is None else weights
        self._value, self._phases = torch.full_like(self._cash_returns[0], 100.0), phases
        self.time = self._free_steps = 0

    def observe(self) -> Tensor:
        features = self.market.features.flatten(1)
        return features.index_select(0, self.rows[self.time]).to(self._device)

    def step(self, action: Tensor) -> Step:
        weights = self.trade(action)
        traded = (weights - self.weights).abs()
        turnover, fee = traded.sum(1), traded @ self._fees
        returns, cash = self._returns[self.time], (1 - weights.sum(1)) * self.config.cash
        growth = (weights * returns).sum(1) + cash * self._cash_returns[self.time]
        gain = (growth - fee).clamp(min=_RUIN)
        self.weights = weights * (1 + returns) / (1 + growth[:, None]).clamp(min=1e-6)
        reward = self._value * gain * (self.time >= self._free_steps)
        self._value, self.time, self._empty = self._value + reward, self.time + 1, False
        self._info = {
            "weight": weights.detach(),
            "gain": gain,
            "turnover": turnover,
            "fee": fee,
            "value": self._value,
        }
        if self.training and self.time > self._free_steps:
            reward = reward - self._price_of_turnover(gain.detach(), turnover.detach()) * turnover
        return Step(self.observe(), reward)

    def _price_of_turnover(self, gain: Tensor, turnover: Tensor) -> Tensor:
        """It weighs turnover against risk in proportion, so it suits slow rules and quick ones."""
        risk = 100 * (gain.square().mean() / self.steps).sqrt()  # a window's, for each of its rows
        return self.config.turnover_penalty * risk / (turnover.mean() + _LITTLE_TURNOVER)

    def trade(self, action: Tensor) -> Tensor:
        """The weights after today's trade. An asset that has lost its price is sold on any day."""
        config, listed, keep = self.config, self._listed[self.time], self.market.mandate.keep
        count = listed.sum(1, keepdim=True).clamp(min=1)
        votes = (action[..., 1:] * listed[..., None]).sum(1) / count
        pace, invested = votes.sigmoid().split(1, 1)
        target = (action[..., 0] - 1e9 * (1 - listed)).softmax(1) * listed
        target = keep(target * invested if config.cash else target, listed)
        if self._empty:
            return target
        held = self.weights * listed
        if not config.cash:
            held = held + (1 - held.sum(1, keepdim=True)).clamp(min=0) * target
        if striding := self.time < len(self._strides):  # as far as all its trades would have gone
            trades = self._strides[self.time - 1] / config.rebalance_every
            pace = -(trades * F.logsigmoid(-votes[:, :1])).expm1()
        moved = keep(torch.lerp(held, target, pace), listed)
        if config.rebalance_every == 1 or striding:
            return moved
        due = (self._phases + self.time) % config.rebalance_every == 0
        forced = (self.weights * (1 - listed)).any(1)
        return torch.where((due | forced)[:, None], moved, self.weights)

    def step_info(self) -> dict[str, Tensor]:
        return self._info

    def begin_walk(self, rows: range, before: Self | None) -> range:
        phase = before._phases + before.time if before else torch.zeros(1, dtype=torch.long)
        self.begin(torch.tensor([rows.start]), len(rows), phase, before.weights if before else None)
        return rows

    def cut_windows(self, log: StepLog, rows: range, episodes: int) -> TensorDict:
        """Every run of rows, after a lead-in in which nothing happens. The last has no return."""
        from tensordict import TensorDict

        steps = min(self.steps, max(len(rows) - 1, 1))
        gain, turnover = (
            torch.tensor(log[key][: max(len(rows) - 1, 1), 0]).unfold(0, steps, 1)
            for key in ("gain", "turnover")
        )
        turnover = turnover.clone()
        turnover[0, 0] = 0  # the first purchase aside
        kept = slice(None, None, math.ceil(len(gain) / episodes))
        gain, turnover = (F.pad(values[kept], (self.lead_in, 0)) for values in (gain, turnover))
        value = 100 * (1 + gain).cumprod(1)
        following = {
            "info": {"value": value, "turnover": turnover},
            "reward": value.diff(dim=1, prepend=value[:, :1]),
        }
        return TensorDict({"next": following}, value.shape)

    def metrics(self, episodes: TensorDictBase) -> dict[str, Tensor]:
        """The largest drawdown is in percent, like the return. Turnover is a share, each row."""
        info = episodes["next", "info"][:, self.lead_in - 1 :]
        drawdown = 100 * (1 - info["value"] / info["value"].cummax(1).values).amax(1)
        return {"max_drawdown": drawdown, "turnover": info["turnover"][:, 1:].mean(1)}

    def trace(self, episode: TensorDictBase) -> Trace:
        info = episode["next", "info"][self.lead_in :]
        listed = self.market.listed[self.span.start].nonzero()[0][:8]
        return {
            "Weights": lines(
                [self.table.values.columns[i] for i in listed], info["weight"][:, listed]
            ),
            "Value": {"value": info["value"].tolist()},
        }

    def baselines(self, objective: Objective, discount: float) -> dict[str, Rule]:
        spaces = baselines.search_spaces(self.config, objective.alpha)
        windows = min(_TUNING_WINDOWS, len(self.span))
        if self.config.version:  # each mirroring of a window is a new one
            windows = min(3 * windows, max(_TUNING_CELLS // len(self.names), 500))
        return self.tune_rules(spaces, objective, discount, windows)

    def restore_rule(self, parameters: dict[str, Any]) -> Rule | None:
        return baselines.make_rule(self.market, lambda: self.rows[self.time], parameters)

    def report(
        self, logs: dict[str, StepLog], rows: range, best_baseline: BestBaseline, alpha: float
    ) -> BacktestReport:
        return portfolio_report(self.market, self.steps, logs, rows, best_baseline, alpha)

    @property
    def stated_terms(self) -> set[str]:
        return {"fee"} if self.market.mandate.has_fees else set()

    def decide_with(self, choose: Chooser, given: dict[str, Any]) -> dict[str, Any]:
        def rebalance(market: Market, weights: Tensor | None, since: int = 0) -> Tensor:
            today, first = copy.copy(self), torch.tensor([len(market.returns) - 1 - since])
            today.table, today.market, today.training = market.table, market, False
            today.begin(first, since + 1, torch.tensor([-since]), weights)
            for _ in range(since):
                today.step(choose(today))
            return today.trade(choose(today))

        return write_trades(self.market, self.training_rows, given, rebalance)
