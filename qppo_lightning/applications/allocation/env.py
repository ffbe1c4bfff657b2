"""A long-only portfolio over one window of real returns."""

import copy
import math
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from tensordict import TensorDict, TensorDictBase
from torch import Tensor
from torch.nn import functional as F

from qppo_lightning.applications.allocation import baselines
from qppo_lightning.applications.allocation.market import FEATURES, Market
from qppo_lightning.applications.allocation.report import portfolio_report
from qppo_lightning.applications.allocation.settings import AllocationConfig
from qppo_lightning.applications.allocation.trades import write_trades
from qppo_lightning.applications.historical import (
    BacktestReport,
    BestBaseline,
    Chooser,
    HistoricalEnv,
    StepLog,
)
from qppo_lightning.data.table import Table
from qppo_lightning.envs.base import Rule, Step, Trace, lines, share
from qppo_lightning.envs.resampling import window_rows
from qppo_lightning.errors import InputError
from qppo_lightning.risk import Objective

_LEAD_IN, _TUNING_WINDOWS = 10, 1_500
_RUIN = -1 + 1e-6  # the worst return of a row, which leaves later ones defined


def within_cap(weights: Tensor, listed: Tensor, cap: float) -> Tensor:
    """Cut weights to the cap, and hand what is cut to the others in proportion to theirs."""
    if cap >= 1:
        return weights
    total, shares = weights.sum(1, keepdim=True), weights + 1e-9 * listed
    # The k largest are capped, for the least k that leaves the rest within the cap.
    with torch.no_grad():
        ordered = shares.sort(1, descending=True).values
        left = total - cap * torch.arange(weights.shape[1], device=weights.device)
        fits = left * ordered <= cap * ordered.flip(1).cumsum(1).flip(1)
        largest_free = torch.where(fits, ordered, 0).amax(1, keepdim=True)
        capped = shares > largest_free
    free = shares * ~capped
    rest = (total - cap * capped.sum(1, keepdim=True)).clamp(min=0)
    scale = rest / free.sum(1, keepdim=True).clamp(min=1e-12)
    return (free * scale + cap * capped).clamp(max=cap)


class Allocation(HistoricalEnv):
    """An action gives each asset a score and two votes: how far to trade, and how much to invest.

    The target weights are the softmax of the scores. A window opens with a lead-in that does not
    count, so that it is scored from holdings that the policy itself has led to.
    """

    decision = "weight"
    validation_share = 0.25
    _returns: Tensor  # [step, episode, asset]

    def __init__(self, config: AllocationConfig, table: Table, rows: range) -> None:
        self.config, self.market = config, Market(table, config)
        if (assets := table.values.shape[1]) + config.cash < 2:
            raise InputError(f"{table.source} holds one asset. Add others, or set env.cash=true.")
        self.market.check_terms(slice(rows.start, None))
        self.observation_space = spaces.Box(-np.inf, np.inf, (assets, FEATURES), np.float32)
        self.action_space = spaces.Box(-np.inf, np.inf, (assets, 3), np.float32)
        super().__init__(table, rows, config.horizon, config.horizon)
        # Nothing is known of risk on the first rows.
        self.play_on(self.span[min(config.horizon, (len(self.span) - config.horizon) // 4) :])
        self._drift = torch.tensor(self.market.drift(self.span), dtype=torch.float32)

    def play_on(self, span: range) -> None:
        self.span = span
        self.lead_in = max(_LEAD_IN, min(self.config.rebalance_every, 4 * self.steps))
        self.horizon = self.lead_in + self.steps

    @property
    def scored_steps(self) -> int:
        return self.steps

    def reset(self, episodes: int, generator: torch.Generator, group_size: int = 1) -> Tensor:
        count, every = episodes // group_size, self.config.rebalance_every
        offsets = window_rows(len(self.span) - self.steps + 1, (1, count), generator)[0]
        starts = self.span.start - 1 + offsets - self.lead_in
        phases = torch.randint(every, (count,), generator=generator, device=generator.device)
        self.begin(share(starts, group_size), self.horizon, share(phases, group_size))
        self._free_steps = self.lead_in
        if self.training and (reflect := self.config.reflect):
            shape, drift = (self.horizon, count, 1), self._drift.to(self._device)
            flips = torch.rand(shape, generator=generator, device=self._device) < reflect
            reflected = (2 * drift - self._returns).clamp(min=-0.99) * self._listed[:-1]
            self._returns = torch.where(share(flips, group_size, 1), reflected, self._returns)
        return self.observe()

    def begin(
        self, starts: Tensor, steps: int, phases: Tensor, weights: Tensor | None = None
    ) -> None:
        """Start at the close of these rows, `phases` rows after a trading day.

        Without `weights`, nothing is held yet, and the first decision buys its whole target.
        """
        market, self._device = self.market, starts.device
        rows = starts.cpu() + torch.arange(steps + 1)[:, None]
        self.rows = rows.clamp(0, len(market.returns) - 1)
        exists = (rows == self.rows)[1:].to(self._device)

        def window(values: np.ndarray) -> Tensor:
            return torch.from_numpy(values[self.rows.numpy()]).float().to(self._device)

        self._listed = window(market.listed)
        self._returns = window(market.returns)[1:] * exists[..., None]
        self._cash_returns = window(market.cash_returns)[1:] * exists
        self._empty = weights is None
        self.weights = torch.zeros_like(self._listed[0]) if weights is None else weights
        self._value, self._phases = torch.full_like(self._cash_returns[0], 100.0), phases
        self.time = self._free_steps = 0

    def observe(self) -> Tensor:
        features = self.market.features.flatten(1)
        return features.index_select(0, self.rows[self.time]).to(self._device)

    def step(self, action: Tensor) -> Step:
        weights = self.trade(action)
        turnover = (weights - self.weights).abs().sum(1)
        returns, cash = self._returns[self.time], (1 - weights.sum(1)) * self.config.cash
        growth = (weights * returns).sum(1) + cash * self._cash_returns[self.time]
        gain = (growth - self.config.fee * turnover).clamp(min=_RUIN)
        self.weights = weights * (1 + returns) / (1 + growth[:, None]).clamp(min=1e-6)
        reward = self._value * gain * (self.time >= self._free_steps)
        self._value, self.time, self._empty = self._value + reward, self.time + 1, False
        self._info = {
            "weight": weights.detach(),
            "gain": gain,
            "turnover": turnover,
            "value": self._value,
        }
        return Step(self.observe(), reward)

    def trade(self, action: Tensor) -> Tensor:
        """The weights after today's trade. An asset that has lost its price is sold on any day."""
        config, listed = self.config, self._listed[self.time]
        count = listed.sum(1, keepdim=True).clamp(min=1)
        votes = (action[..., 1:] * listed[..., None]).sum(1) / count
        pace, invested = votes.sigmoid().split(1, 1)
        target = (action[..., 0] - 1e9 * (1 - listed)).softmax(1) * listed
        target = within_cap(target * invested if config.cash else target, listed, config.max_weight)
        if self._empty:
            return target
        held = self.weights * listed
        if not config.cash:
            held = held + (1 - held.sum(1, keepdim=True)).clamp(min=0) * target
        moved = within_cap(torch.lerp(held, target, pace), listed, config.max_weight)
        if config.rebalance_every == 1:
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
        spaces = baselines.search_spaces(self.config.cash, objective.alpha)
        return self.tune_rules(spaces, objective, discount, min(_TUNING_WINDOWS, len(self.span)))

    def restore_rule(self, parameters: dict[str, Any]) -> Rule | None:
        return baselines.make_rule(self.market, lambda: self.rows[self.time], parameters)

    def report(
        self, logs: dict[str, StepLog], rows: range, best_baseline: BestBaseline, alpha: float
    ) -> BacktestReport:
        return portfolio_report(self.table, self.steps, logs, rows, best_baseline, alpha)

    def decide_with(self, choose: Chooser, given: dict[str, Any]) -> dict[str, Any]:
        def rebalance(market: Market, weights: Tensor | None) -> Tensor:
            today, last = copy.copy(self), torch.tensor([len(market.returns) - 1])
            today.table, today.market = market.table, market
            today.begin(last, 1, torch.zeros_like(last), weights)
            return today.trade(choose(today))

        return write_trades(self.market, self.training_rows, given, rebalance)
