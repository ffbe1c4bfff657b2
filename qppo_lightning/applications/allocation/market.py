"""A table of prices as returns, and each asset's recent risk. Row t rests on rows 0 to t alone."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qppo_lightning.applications.allocation.mandate import Mandate
from qppo_lightning.applications.allocation.settings import AllocationConfig
from qppo_lightning.applications.data.labels import label
from qppo_lightning.applications.data.prices.alignment import refuse_jumps
from qppo_lightning.applications.data.table import Table, read_reported
from qppo_lightning.applications.smoothing import ewm_sum, ewma, lagged
from qppo_lightning.errors import InputError

_VOLATILITY, _CO_MOVEMENT, _LONG = (3, 10, 30, 120), (20, 200), 250  # half-lives, in rows
_PRESUMED_ROWS, _FROZEN_ROWS = 2, 10
_ROWS_A_YEAR = (252, 365, 52, 26, 12, 4, 1)
FEATURES = len(_VOLATILITY) + 3 * len(_CO_MOVEMENT) + 3


def read_market(config: AllocationConfig) -> Table:
    table = read_reported(config.file or [], "prices", config, ragged=True)
    check_jumps(table, config)
    return table


def check_jumps(table: Table, config: AllocationConfig) -> None:
    if not config.allow_jumps:
        refuse_jumps(table.prices, table.source)


class Market:
    """Arrays of shape [rows, assets]. A row's return is earned from the close of the row before."""

    def __init__(self, table: Table, config: AllocationConfig) -> None:
        self.table, self.config, self.mandate = table, config, Mandate.read(config, table)
        values, changes = table.values.to_numpy(), table.returns.to_numpy()
        self.known, self.returns = np.isfinite(changes), np.nan_to_num(changes)
        # A price that has stopped moving would pass for a riskless one.
        still = (self.known & (self.returns == 0)).astype(int)
        frozen = (still - lagged(still, _FROZEN_ROWS)).cumsum(0) == _FROZEN_ROWS
        priced = np.isfinite(values) & (self.returns > -1)  # after a total loss, nothing is left
        self.listed = priced & ~(frozen & (priced & ~frozen).any(1, keepdims=True))
        years = np.full(len(values), 1 / 252)
        if table.is_dated:
            years = table.values.index.to_series().diff().dt.days.fillna(0).to_numpy() / 365.25
        self.cash_returns = (1 + config.cash_rate) ** years - 1
        self.targets: dict[Any, Callable[[np.ndarray], np.ndarray]] = {}
        """The rules' weights by row, which are costly enough to keep."""

    def check_terms(self, rows: slice, remedy: str = "Set") -> None:
        """Refuse a mandate that no portfolio keeps on one of these rows."""
        config, listed = self.config, self.listed[rows]
        if cause := self.mandate.too_much_required(listed):
            raise InputError(f"{config.assets}: {cause}")
        most = self.mandate.bounds.most(listed)
        if config.cash or most.min() >= 1 - 1e-9:
            return
        date, count = (
            label(self.table.values.index[rows][most.argmin()]),
            listed[most.argmin()].sum(),
        )
        if config.assets:
            raise InputError(
                f"The mandate cannot hold: on {date} the {count} assets with prices reach a weight "
                f"of only {most.min():g} within their max_weight and env.group_limits. {remedy} "
                "higher limits, or env.cash=true."
            )
        raise InputError(
            f"env.max_weight={config.max_weight:g} cannot hold: on {date} only {count} assets have "
            f"prices, so their weights would not add up to 1. {remedy} an env.max_weight of at "
            f"least {np.ceil(1e4 / max(count, 1)) / 1e4:g}, or env.cash=true."
        )

    @functools.cached_property
    def log_values(self) -> np.ndarray:
        return np.log1p(self.returns.clip(min=-0.999)).cumsum(0)

    def across(self, values: np.ndarray) -> np.ndarray:
        """The mean over the listed assets, [rows, 1]."""
        return _row_means(values * self.listed, self.listed)

    def drift(self, rows: range) -> np.ndarray:
        """Each asset's mean return, shrunk to that of all by as much as chance could explain."""
        known, returns = self.known[rows], self.returns[rows]
        counts, common = known.sum(0).clip(min=1), returns.sum() / max(known.sum(), 1)
        apart = known * (returns - _row_means(returns, known))
        means, noise = apart.sum(0) / counts, np.square(apart).sum(0) / counts**2 + 1e-30
        signal = max(np.median(means**2 - noise), 0)
        return common + means * signal / (signal + noise)

    def risk_contributions(self, weights: np.ndarray) -> np.ndarray:
        """Each asset's part of the annual volatility, on the last year's rows. They add up."""
        returns = self.returns[1:][-max(self.rows_a_year, 20) :]
        covariance = np.atleast_2d(np.cov(returns, rowvar=False)) * self.rows_a_year
        parts = weights * (covariance @ weights)
        return parts / max(parts.sum(), 1e-24) ** 0.5

    @property
    def rows_a_year(self) -> int:
        """The customary number that is nearest."""
        dates = self.table.values.index
        if not self.table.is_dated:
            return _ROWS_A_YEAR[0]
        found = 365.25 * (len(dates) - 1) / (dates[-1] - dates[0]).days
        return min(_ROWS_A_YEAR, key=lambda usual: abs(np.log(found / usual)))

    def variance(self, half_life: float) -> np.ndarray:
        """The smoothed squared return. A new asset starts from that of the others."""
        squares, known = np.square(self.returns), self.known * 1.0
        usual = ewma(squares.sum(1, keepdims=True), known.sum(1, keepdims=True), half_life)
        presumed = (_PRESUMED_ROWS * 0.5 ** (known.cumsum(0) / 2)).clip(min=1e-6)
        weight = ewm_sum(known, half_life) + presumed
        return (ewm_sum(squares, half_life) + presumed * usual) / weight + 1e-14

    @functools.cached_property
    def features(self) -> Tensor:
        """[rows, assets, FEATURES], of a size near 1, and zero for an asset without a price."""
        table = torch.empty((*self.returns.shape, FEATURES))
        for index, column in zip(range(FEATURES), self._columns(), strict=True):
            table[..., index] = torch.tensor(column.clip(-6, 6) * self.listed)
        return table

    def _columns(self) -> Iterator[np.ndarray]:
        logs = {half_life: np.log(self.variance(half_life)) for half_life in (*_VOLATILITY, _LONG)}
        for half_life in _VOLATILITY:  # against the other assets
            yield logs[half_life] - self.across(logs[half_life])
        for half_life in _CO_MOVEMENT:
            yield from self._co_movements(half_life)
        for half_life in _VOLATILITY[1:3]:  # the whole market against its own past
            yield self.across(logs[half_life] - logs[_LONG]) / 2
        yield 2 * ewm_sum(self.returns, _LONG) / _LONG / np.exp(logs[_LONG] / 2)

    def _co_movements(self, half_life: float) -> Iterator[np.ndarray]:
        """Each asset's beta on equal weights, and on two ever calmer mixes."""
        variance, known, weights = self.variance(half_life), self.known * 1.0, self.listed * 1.0
        for calming in (1 / variance, 1.0, 1.0):
            held = lagged(weights, 1) * known
            mix = _row_means(held * self.returns, held, least=1e-30)
            together = ewm_sum(self.returns * mix, half_life)
            alone = ewm_sum(known * mix**2, half_life)
            presumed = _PRESUMED_ROWS * ewma(mix**2, np.ones_like(mix), half_life) + 1e-14
            excess = np.arcsinh((together + presumed) / (alone + presumed) - 1)
            yield 3 * excess
            weights = weights * calming * np.exp(-2 * excess.clip(-1, 3))


def _row_means(weighted: np.ndarray, weights: np.ndarray, least: float = 1) -> np.ndarray:
    return weighted.sum(1, keepdims=True) / weights.sum(1, keepdims=True).clip(min=least)
