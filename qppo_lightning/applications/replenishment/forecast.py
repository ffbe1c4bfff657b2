"""The forecast that the rules and the policy use, as known at the close of each row."""

import copy
import functools
import itertools
import json
import math

import numpy as np
from scipy import special

from qppo_lightning.applications.replenishment.models import Boosted, Stretches
from qppo_lightning.applications.replenishment.shop import Shop
from qppo_lightning.applications.replenishment.smoothed import Smoothed, Smoothing
from qppo_lightning.applications.replenishment.unusual import has_died
from qppo_lightning.config.environments import FORECASTS

_ORIGINS = (0.4, 0.6, 0.8, 1)  # shares of the training rows on which a model is fitted
_FEWEST_ROWS, _FEWEST_SALES = 50, 500
_BOOSTED = ("lightgbm", "mean")


class Forecaster:
    """All that is fitted on the first `rows`, and the choice among the forecasts.

    A model is fitted at each of several origins, and forecasts up to the next. So training meets
    forecasts that are no better than those of later dates, and the same ones make the choice.
    """

    def __init__(self, shop: Shop, rows: int, asked: str) -> None:
        self.shop, self.rows = shop, rows
        self.asked = asked if asked in FORECASTS else "file"
        self._smoothing = Smoothing(shop, rows)
        self.origins = [round(share * rows) for share in _ORIGINS]

    @functools.cached_property
    def fitted(self) -> dict:
        """The `name` of the forecast, its `models`, and each forecast's `errors` in validation."""
        if (stored := json.loads(self.shop.fitted)).get("of") != [self.rows, self.asked]:
            stored = {"of": [self.rows, self.asked], **self._fit()}
            self.shop.fitted = json.dumps(stored)
        return stored

    @property
    def name(self) -> str:
        return self.fitted["name"]

    @property
    def smoothing(self) -> Smoothing:
        return self._causal if self.name in _BOOSTED else self._smoothing

    @functools.cached_property
    def _causal(self) -> Smoothing:
        smoothing = copy.deepcopy(self._smoothing)
        smoothing.seasons.causal = True
        return smoothing

    @property
    def first_row(self) -> int:
        """The first at which the chosen forecast has more to go on than smoothing has."""
        if self.name == "file":
            return int(self.shop.own_forecasts[:, 0].min())
        year = self.shop.periods_a_year
        return {"smoothing": 0, "last_year": year}.get(self.name, self.origins[0] - 1)

    def forecast(self, stretches: Stretches, first: int, latest: bool) -> np.ndarray:
        """The `latest` sales of `qppo act` have only their last row forecast, by the last model."""
        if len(stretches.past.shop.own_forecasts):
            own = stretches.own()
            return np.where(np.isnan(own), stretches.smoothing, own)
        if self.name not in _BOOSTED:
            return stretches.last_year if self.name == "last_year" else stretches.smoothing
        models = self.fitted["models"]
        if latest:
            boosted, today = stretches.smoothing.copy(), Boosted(Stretches(stretches.past, first))
            boosted[:, first:] = today.predict(models[-1], slice(0, None))
        else:
            boosted = _rolling(Boosted(stretches), dict(zip(self.origins, models, strict=True)))
        return boosted if self.name == "lightgbm" else (boosted + stretches.smoothing) / 2

    def _fit(self) -> dict:
        shop, rows = self.shop, self.rows
        if self.asked in ("smoothing", "last_year", "file"):
            return {"name": self.asked}
        if rows < _FEWEST_ROWS or (shop.values.to_numpy()[:rows] > 0).sum() < _FEWEST_SALES:
            return {"name": "smoothing", "too_short": True}
        stretches = Stretches(Smoothed(shop, self._causal))
        boosted = Boosted(stretches)
        schedule = {origin: boosted.fit(origin) for origin in self.origins[:-1]}
        found = {"smoothing": stretches.smoothing, "lightgbm": _rolling(boosted, schedule, rows)}
        found |= {"mean": sum(found.values()) / 2, "last_year": stretches.last_year}
        judged = slice(self.origins[1] - 1, rows - math.ceil(shop.protection_interval.max()))
        sold, costs = stretches.sold(0).sum(0)[judged], shop.terms.holding_cost.to_numpy()
        errors = {
            name: float(np.sqrt(np.nansum(np.square(own.sum(0)[judged] - sold), 0)) @ costs)
            for name, own in found.items()
        }
        name = min(errors, key=errors.__getitem__) if self.asked == "auto" else self.asked
        models = [*schedule.values(), boosted.fit(rows)] if name in _BOOSTED else []
        errors = {key: own / (errors["smoothing"] or 1) for key, own in errors.items()}
        return {"name": name, "errors": errors, "models": models}


def _rolling(boosted: Boosted, models: dict[int, str], rows: int | None = None) -> np.ndarray:
    """Each model forecasts from the last of so many rows on. Before the first, it is smoothing."""
    found = boosted.stretches.smoothing.copy()
    edges = [*(origin - 1 for origin in models), rows or found.shape[1]]
    for model, (start, stop) in zip(models.values(), itertools.pairwise(edges), strict=True):
        found[:, start:stop] = boosted.predict(model, slice(start, stop))
    return found


class DemandForecast(Smoothed):
    """Its `mean` and `std` are those of the chosen forecast, from row `first` on."""

    def __init__(self, shop: Shop, forecaster: Forecaster, first: int = 0) -> None:
        super().__init__(shop, forecaster.smoothing)
        self.stretches = stretches = Stretches(self)
        chosen = forecaster.forecast(stretches, first, latest=shop is not forecaster.shop)
        dead, smoothed = has_died(shop), self.mean
        self.listed = self.listed & ~dead
        self.mean = chosen.sum(0) * ~dead
        self.rate = np.where(
            stretches.periods[0] > 0, chosen[0] / stretches.factors[0].clip(1e-9), self.level
        )
        """Times the `factors`, it is the forecast of each period within the lead time."""
        self.std = self.std * ((self.mean + 1) / (smoothed + 1)) ** 0.5

    def beside_sales(self, rows: range) -> dict[str, np.ndarray]:
        """For a backtest: these rows' `forecast`, the seasonal `naive` one, and what was `sold`."""
        stretches = self.stretches
        sold, naive = stretches.sold(0).sum(0), stretches.seasonal_naive.sum(0)
        sold[np.arange(len(sold))[:, None] + self.protection_interval >= len(sold)] = np.nan
        found = {"forecast": self.mean, "naive": naive, "sold": sold}
        return {key: values[rows.start : rows.stop] for key, values in found.items()}

    def batch(self) -> np.ndarray:
        """The economic order quantity, as the unit in which a policy sizes its batches."""
        cost_ratio = (self.shop.terms.order_cost / self.shop.terms.holding_cost).to_numpy()
        return np.sqrt(2 * cost_ratio * self.mean / self.protection_interval)

    @functools.cached_property
    def expiry_chance(self) -> np.ndarray:
        """Roughly, the probability that a unit of safety stock expires. Zero for goods that keep.

        It has the periods after its order cycle in which to sell, and the noise works against it.
        """
        terms, periods = self.shop.terms, self.protection_interval
        life = terms.shelf_life.to_numpy()
        if np.isinf(life).all():
            return np.zeros(len(life))
        spare = (life.clip(max=1e9) - terms.order_every.to_numpy()).clip(min=0)
        errors = spare * self.mean / periods / (self.std * np.sqrt(1 + spare / periods))
        return 2 * special.ndtr(-errors) * np.isfinite(life)

    @property
    def overage_cost(self) -> np.ndarray:
        """What a unit too many costs over an order cycle."""
        terms = self.shop.terms
        held = (terms.holding_cost * terms.order_every).to_numpy()
        return held + self.expiry_chance * (terms.waste_cost.to_numpy() - held)

    def to_cover(self) -> tuple[np.ndarray, np.ndarray]:
        """`mean` and `std` as far as a delivery keeps, and as stock carries errors forward."""
        life, lead = (self.shop.terms[key].to_numpy() for key in ("shelf_life", "lead_time"))
        if np.isinf(life).all():
            return self.mean, self.std
        cycle = np.minimum(self.protection_interval - lead, life)
        share = (cycle + np.minimum(lead, life - 1)) / self.protection_interval
        return self.mean * self.factors_ahead(lead + cycle) / self.ahead, self.std * np.sqrt(share)
