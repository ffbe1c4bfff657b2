"""Factors that all products share: the weekday, columns known ahead, and the time of year."""

import numpy as np
import pandas as pd
import scipy

from qppo_lightning.applications.replenishment.shop import Shop
from qppo_lightning.applications.replenishment.unusual import informative

_YEAR, _YEARS_USED = 365.25, 6
_SMALLEST_FACTOR = 0.02
_LOCAL_ROWS, _NEWTON_STEPS = 29, 8


class Seasonality:
    """Fitted on the first `rows`. Each part counts as far as it predicts dates that it did not see.

    A date's yearly factor comes from other years alone. So it is no better on the training rows
    than on later ones, and a policy does not learn to trust it too much. Where it competes
    with other forecasts, it must be `causal`, and comes from earlier years alone.
    """

    causal = False

    def __init__(self, shop: Shop, rows: int) -> None:
        valid = informative(shop)[:rows]
        sales, dates = shop.values.to_numpy()[:rows] * valid, shop.values.index[:rows]
        self.weekdays = np.ones(7)
        self.effects = np.zeros(len(shop.known))
        self.yearly: list[tuple[float, np.ndarray, float]] = []
        self.daily = shop.frequency == "days"
        if not shop.is_dated:
            return
        self.days = _days(dates)
        self.period = float(np.median(np.diff(self.days)))
        if self.daily:
            self.weekdays = _weekday_factors(_pooled(sales, valid * 1.0, 7), self.days)
        known = shop.known_on(dates)
        if shop.known:
            self.effects = _effects(sales, valid * self.factors(dates, known), known)
        year = round(_YEAR / self.period)
        if rows > year > 1:
            index = _pooled(sales, valid * self.factors(dates, known), year)
            for width in (12.0, 3.0, 0.5):  # days: the broad shape first, then what it leaves
                width = max(width, 0.4 * self.period)
                guess = self._other_years(self.days, index, width)
                trust = _trust(guess - 1, index - 1, self.period / (2 * width))
                self.yearly.append((width, index, trust))
                index = index / (1 + trust * (guess - 1)).clip(min=_SMALLEST_FACTOR)

    def factors(self, dates: pd.Index, known: np.ndarray) -> np.ndarray:
        """[dates, products], given the columns known ahead as [dates, products, columns]."""
        factors = np.exp((known @ self.effects).clip(-4, 4))
        if isinstance(dates, pd.DatetimeIndex) and hasattr(self, "days"):
            factors = factors * (self.weekdays[_days(dates) % 7] * self.of_year(dates))[:, None]
        return factors.clip(min=_SMALLEST_FACTOR)

    def of_year(self, dates: pd.Index) -> np.ndarray:
        """The part of the `factors` that is due to the time of year, [dates]."""
        factor = np.ones(len(dates))
        for width, index, trust in self.yearly if isinstance(dates, pd.DatetimeIndex) else ():
            factor *= 1 + trust * (self._other_years(_days(dates), index, width) - 1)
        return factor.clip(min=_SMALLEST_FACTOR)

    def _other_years(self, days: np.ndarray, index: np.ndarray, width: float) -> np.ndarray:
        """The index near the same day of other years, or 1 where there is none."""
        usable = np.isfinite(index) & (self.days > self.days[-1] - _YEARS_USED * _YEAR)
        apart = days[:, None] - self.days[usable]
        off = (apart + _YEAR / 2) % _YEAR - _YEAR / 2
        weights = np.exp(-0.5 * (off / width).clip(-9, 9) ** 2)
        weights *= (apart if self.causal else np.abs(apart)) > _YEAR / 2
        return (weights @ index[usable] + 0.01) / (weights.sum(1) + 0.01)


def in_hindsight(sales: np.ndarray, exposure: np.ndarray, year: int, rows: int) -> np.ndarray:
    """A factor for each of so many `rows`: the mean index of all `sales` at its place in the year.

    A row's own sales count. So a model that is fitted on it learns how a product follows the shop's
    peaks, which a guess from other years would blur.
    """
    index = pd.Series(_pooled(sales, exposure, min(year, len(sales) - 1)))
    index = index.rolling(7 if year > 52 else 1, center=True, min_periods=1).mean()  # by the week
    usual = index.groupby(index.index % year).mean().reindex(np.arange(rows) % year)
    return usual.fillna(1).to_numpy().clip(min=_SMALLEST_FACTOR)


def _days(dates: pd.Index) -> np.ndarray:
    return dates.to_numpy().astype("datetime64[D]").astype(int)


def _pooled(sales: np.ndarray, exposure: np.ndarray, cycle: int) -> np.ndarray:
    """All sales of a row over those expected, against the mean of one `cycle` of rows around it."""
    index = np.ones(len(sales))
    for _ in range(4):  # products that come and go must not pass for a season
        levels = sales.sum(0) / np.maximum(index @ exposure, 1e-12)
        expected = exposure @ levels
        index = sales.sum(1) / np.maximum(expected, 1e-12)
    series = pd.Series(index).where(expected > 0)
    trend = series.rolling(cycle, center=True, min_periods=1).mean()
    trend.iloc[: cycle // 2] = trend.iloc[len(trend) - cycle // 2 :] = np.nan  # not a whole cycle
    return (series / trend.where(trend > 0).bfill().ffill()).to_numpy()


def _weekday_factors(index: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Each weekday's mean, shrunk by as much as chance could explain (James and Stein)."""
    groups = pd.Series(index).groupby(days % 7)
    means = groups.mean().reindex(range(7)).fillna(1).to_numpy()
    noise = np.nan_to_num((groups.var() / groups.count()).mean(), nan=np.inf)
    return 1 + max(1 - 2 * noise / max(means.var(), 1e-12), 0) * (means - 1)


def _effects(sales: np.ndarray, exposure: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A Poisson regression on the columns known ahead, around each product's local level."""
    effects, rows = np.zeros(known.shape[-1]), known.reshape(-1, known.shape[-1])
    reach = np.ptp(rows, axis=0)
    reach[reach == 0] = np.inf  # a column that never changes has no effect

    def local(values: np.ndarray) -> np.ndarray:
        return scipy.ndimage.uniform_filter1d(values, _LOCAL_ROWS, axis=0, mode="constant")

    for _ in range(_NEWTON_STEPS):
        weights = exposure * np.exp((known @ effects).clip(-4, 4))
        total = np.maximum(local(weights), 1e-9)
        expected = (weights * local(sales) / total).reshape(-1, 1)
        local_mean = local(weights[..., None] * known) / total[..., None]
        centred = (known - local_mean).reshape(rows.shape) / reach
        curvature = centred.T @ (expected * centred) + np.eye(len(effects))
        step = np.linalg.solve(curvature, centred.T @ (sales.ravel() - expected[:, 0]))
        effects += step.clip(-1, 1) / reach
    return effects


def _trust(guess: np.ndarray, actual: np.ndarray, independent_share: float) -> float:
    """The slope of what happened on what was guessed, or less if that could be chance."""
    seen = np.isfinite(actual) & (np.abs(guess) > 1e-6)
    guess, actual = guess[seen], actual[seen]
    if (overlap := guess @ actual) <= 0:
        return 0.0
    correlation = overlap**2 / ((guess @ guess) * (actual @ actual))
    evidence = correlation * len(guess) * max(min(independent_share, 1), 0.5) / 2
    return float(min(overlap / (guess @ guess), 1) * max(1 - 2 / evidence, 0))
