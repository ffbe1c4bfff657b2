"""One product over one window of real sales. A single policy serves all products."""

from __future__ import annotations

import copy
import functools
import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from qppo_lightning.applications.historical import (
    BacktestReport,
    BestBaseline,
    Chooser,
    HistoricalEnv,
    StepLog,
)
from qppo_lightning.applications.replenishment import baselines
from qppo_lightning.applications.replenishment.features import FEATURES, ShopTensors
from qppo_lightning.applications.replenishment.forecast import Forecaster
from qppo_lightning.applications.replenishment.orders import write_orders
from qppo_lightning.applications.replenishment.report import asked_fill_rate, shop_report
from qppo_lightning.applications.replenishment.settings import TERM_KEYS, ReplenishmentConfig
from qppo_lightning.applications.replenishment.shop import Shop
from qppo_lightning.applications.replenishment.stock import Stock, keeping_of
from qppo_lightning.envs.base import Rule, Step, Trace, share
from qppo_lightning.envs.protocols import Facts
from qppo_lightning.envs.seeding import Stream, make_generator
from qppo_lightning.errors import InputError
from qppo_lightning.risk import Objective

if TYPE_CHECKING:
    from tensordict import TensorDict, TensorDictBase

_POINTS = 4  # at which the policy sees its supply within the lead time
_NOISY_BELOW = 2_000  # independent values, at which a feature gets as much noise as signal
_EVEN_SHARE = 0.25  # of training windows, drawn whatever the product's size
_TUNING_WINDOWS = 4_096
_SHORTEST, _LONGEST, _WINDOWS = 10, 24, 12  # periods that count, and windows sought in a history
_MANY_PRODUCTS = 25  # from which products are kept for validation, in place of dates
_LONGEST_LIFE = 30  # periods of a shelf life for which a window is made longer


def _validation_products(shop: Shop, rows: range) -> np.ndarray:
    """Every fifth product by size, if there are many. Then all dates train, and all validate.

    The last dates alone are one season, on which a sound policy often loses by chance.
    """
    sizes = shop.values.to_numpy()[: rows.stop].sum(0) * shop.terms.holding_cost.to_numpy()
    apart, selling = np.zeros(len(sizes), bool), int((sizes > 0).sum())
    apart[np.argsort(-sizes, kind="stable")[2:selling:5]] = selling >= _MANY_PRODUCTS
    return apart


class Replenishment(HistoricalEnv):
    """The action is a reorder point and a batch, in units of the product's own forecast.

    The reward is minus the cost, scaled to a product of average size. Products are drawn in
    proportion to their size, so the mean return is the shop's cost for each product, and the tail
    holds the bad windows of any product, not just all windows of the largest.
    """

    decision = "order"
    action_space = spaces.Box(-np.inf, np.inf, (2,), np.float32)
    _features: Tensor  # [step, episode, feature]
    _series: dict[str, Tensor]  # [step, episode]

    def __init__(self, config: ReplenishmentConfig, shop: Shop, rows: range) -> None:
        self.config = config
        observed = FEATURES[config.version] + _POINTS + 1 + 3 * config.version
        self.observation_space = spaces.Box(-np.inf, np.inf, (observed,), np.float32)
        lead, fewest = int(shop.terms.lead_time.max()), math.ceil(shop.protection_interval.max())
        if config.horizon is not None and config.horizon < fewest:
            raise InputError(
                f"env.horizon must be at least {fewest}: the lead time and an order cycle."
            )
        lives = shop.terms.shelf_life.replace(math.inf, 0).clip(upper=_LONGEST_LIFE)
        counted = min(max(len(rows) // _WINDOWS, _SHORTEST, 2 * lead), _LONGEST)
        counted = max(counted if config.version else _LONGEST, 4 * shop.terms.order_every.max())
        steps = config.horizon or lead + int(max(counted, 3 * lives.max()))
        self._perishes = bool(lives.any())
        self._apart = _validation_products(shop, rows) & bool(config.version)
        self._drawn = ~self._apart
        super().__init__(shop, rows, steps, fewest, keeps_dates=not self._apart.any())
        sold = shop.values.to_numpy() > 0
        groups = [own for own in (self._drawn, self._apart) if own.any()]
        if not all(sold[: self.starts.stop, own].any() for own in groups):
            self.horizon = self.steps = fewest  # the first sales come late
        if not all(sold[: self.starts.stop, own].any() for own in groups):
            raise InputError(
                f"{shop.source} has no sales on the dates that train. Change env.holdout."
            )
        self.data = ShopTensors(
            shop, Forecaster(shop, rows.stop, config.forecast), config.version, rows.stop
        )
        self._cells: dict[tuple[range, bool, int], tuple[Tensor, float]] = {}

    def tested_on(self, span: range) -> Self:
        tested = super().tested_on(span)
        tested._drawn = np.ones_like(self._apart)
        return tested

    def for_validation(self) -> Self:
        tested = super().for_validation()
        if self.training and self._apart.any():
            tested._drawn = self._apart
        return tested

    def reset(self, episodes: int, generator: torch.Generator, group_size: int = 1) -> Tensor:
        cumulative, usual_size = self._window_distribution()
        count, device, products = episodes // group_size, generator.device, self.data.terms.shape[1]
        draws = torch.rand((2 + self.horizon, count), generator=generator, device=device)
        offsets = torch.rand(count, generator=generator, device=device).cpu().double()
        stratified = (torch.arange(count) + offsets) / count
        cells = torch.searchsorted(cumulative, stratified).clamp(max=len(cumulative) - 1)
        cells, draws = share(cells, group_size), share(draws, group_size, 1)
        starts = self.starts.start + cells // products
        self.begin(starts, cells % products, draws, longest_life=2 * self.horizon)
        if self.training:
            normal = torch.randn(
                (count, self._features.shape[2]), generator=generator, device=device
            )
            noise = normal * self._feature_noise.to(device)
            self._features = self._features + share(noise, group_size)
        self._scale = usual_size / self._series["size"][0]
        probability = cumulative[cells] - cumulative[cells - 1] * (cells > 0)
        self._weight = (1 / (len(cumulative) * probability).clamp(min=1e-9)).float().to(device)
        return self.observe()

    @functools.cached_property
    def _feature_noise(self) -> Tensor:
        """The noise that training adds to each feature, so that dates are not learned by heart.

        It grows as a feature has fewer independent values: with few products, or if all share it.
        """
        features = self.data.features[self.span.start - 1 : self.span.stop]
        moves = features - features.mean(0)
        variance, shared = moves.square().mean((0, 1)), moves.mean(1).square().mean(0)
        values = len(features) * (variance / shared.clamp(min=1e-12)).clamp(1, features.shape[1])
        return (variance * _NOISY_BELOW / values).sqrt()

    def _window_distribution(self) -> tuple[Tensor, float]:
        """The cumulative probability of each start and product, and a product's mean size."""
        if (key := (self.starts, self.training, int(self._drawn.sum()))) not in self._cells:
            rows = slice(self.starts.start, self.starts.stop)
            listed = (self.data.series["listed"][rows] * torch.tensor(self._drawn)).double()
            # Where there are such windows, those on which the chosen forecast is at work
            if listed[(early := max(self.data.forecaster.first_row - rows.start, 0)) :].any():
                listed[:early] = 0
            listed = listed.flatten()
            sizes = self.data.series["size"][rows].double().flatten() * listed
            by_size, evenly = sizes / sizes.sum(), listed / listed.sum()
            mixed = torch.lerp(by_size, evenly, _EVEN_SHARE * self.training)
            self._cells[key] = mixed.cumsum(0), float(sizes.sum() / listed.sum())
        return self._cells[key]

    def begin(
        self,
        starts: Tensor,
        products: Tensor,
        draws: Tensor,
        stock: Stock | None = None,
        longest_life: float = math.inf,
    ) -> None:
        """Start at the close of these rows. `draws` is [2 + steps, episodes], uniform.

        Without a `stock`, the goods on their way match the forecast, and there are some to spare.
        To save time, goods that last beyond `longest_life` then count as goods that keep.
        """
        data, device, steps = self.data, draws.device, len(draws) - 2
        rows = starts - data.first + torch.arange(steps + 1)[:, None]
        exists = (rows < len(data.features)).to(device)
        self._where = (rows.clamp(max=len(data.features) - 1), products)
        self._features = data.features[self._where].to(device)
        self._series = {key: own[self._where].to(device) for key, own in data.series.items()}
        self._protection_interval = data.protection_interval[products].to(device)
        later = rows[0] + 1 + torch.arange(steps + data.shop.pipeline_slots)[:, None]
        self._factors = data.factors[later.clamp(max=len(data.factors) - 1), products].to(device)
        own_terms = data.terms[:, products].to(device)
        self.stock = stock or self._opening_stock(own_terms, draws[:2], longest_life)
        # A later fold has its own price for a fill rate.
        self.stock.terms["shortage_cost"] = own_terms[TERM_KEYS.index("shortage_cost")]
        terms, time = self.stock.terms, torch.arange(steps, device=device)[:, None]
        # No order can change the periods before the first one arrives, or is of use after the last.
        reached = (time >= terms["lead_time"]) | bool(stock)
        self._counted = self._series["in_stock"][1:] * exists[1:] * reached
        self._charged = exists[1:] * (time + terms["lead_time"] < steps)
        self._late = draws[2:] < terms["late_chance"]
        points = torch.arange(_POINTS, device=device) * terms["lead_time"][:, None] / _POINTS
        self._points, self._scale = points.ceil().long(), torch.ones_like(self._protection_interval)
        self._weight = self._scale  # the inverse of the probability with which a window was drawn
        self._time = self._age = 0
        self._forecasts: dict[str, np.ndarray] = {}
        self._projected: tuple[Tensor, Tensor] | None = None

    def _opening_stock(self, terms: Tensor, draws: Tensor, longest_life: float) -> Stock:
        now = {key: values[0] for key, values in self._series.items()}
        lead_time, life = (terms[TERM_KEYS.index(key)] for key in ("lead_time", "shelf_life"))
        life[life > longest_life] = math.inf
        rate, slots = now["mean"] / self._protection_interval, self.data.shop.pipeline_slots
        periods = torch.arange(slots + 1, device=terms.device).minimum(lead_time[:, None])
        on_hand = (now["listed"] * (draws[0] * now["std"] + draws[1] * now["lot"])).round()
        on_hand = on_hand * (life > 1)
        arriving = (periods * rate[:, None]).round().diff()
        return Stock(terms, on_hand, arriving, keeping_of(life, on_hand, rate))

    def now(self, name: str) -> Tensor:
        """Today's value for each episode, of one of `ShopTensors.series`."""
        return self._series[name][self._time]

    def projected(self) -> tuple[Tensor, Tensor]:
        """By the forecast, the sales lost and the units expired before today's order arrives.

        Their gradient fades as orders get lumpy, for the reason that `observe` gives.
        """
        if self._projected is None:
            factors = self._factors[self._time : self._time + self.stock.arriving.shape[1]]
            lost, wasted = (
                torch.lerp(units.detach(), units, self.now("divisibility"))
                for units in self.stock.project((self.now("level") * factors).T)
            )
            self._projected = lost, wasted
        return self._projected

    def look_up(self, table: Tensor) -> Tensor:
        """Today's cell of each episode in a table of shape [rows, products]."""
        rows, products = self._where
        return table[self.data.first + rows[self._time], products].to(self._scale.device)

    def observe(self) -> Tensor:
        """The product's features, and its supply less the forecast, at points of the lead time.

        Then come the sales lost and the units expired by the projection, and those about to expire.
        The supply fades from view as orders get lumpy: the gradient of a lumpy order holds only
        for a reorder point that does not depend on it.
        """
        mean, stock = self.now("mean")[:, None], self.stock
        supply = torch.cat([stock.on_hand[:, None], stock.arriving], 1).cumsum(1)
        used = (self._points + 1) * mean / self._protection_interval[:, None]
        parts = [supply.gather(1, self._points) - used, supply[:, -1:] - mean]
        if self.config.version:
            parts.append(torch.stack([*self.projected(), stock.expiring], 1))
        spare = torch.cat(parts, 1) / self.now("std")[:, None]
        seen = self.now("divisibility")[:, None] * spare / (1 + spare.abs() / 8)
        return torch.cat([self._features[self._time], seen], 1)

    def step(self, action: Tensor) -> Step:
        time, stock, terms = self._time, self.stock, self.stock.terms
        reorder_point = torch.addcmul(self.now("mean"), self.now("std"), action[:, 0])
        extra = self.now("batch") * action[:, 1].clamp(max=3).exp()
        may_order = (self._age % terms["order_every"] == 0) & (self.now("listed") > 0)
        order = stock.order(reorder_point, extra, may_order)
        demand, counted = self._series["demand"][time + 1], self._counted[time]
        left, short = stock.serve(order.units, self._late[time], demand)
        cost = counted * stock.cost(left, short)
        cost = cost + self._charged[time] * terms["order_cost"] * order.placed
        missed = torch.where(short > demand, demand, short)
        self._info = {
            "order": order.units,
            "cost": cost,
            "stock": left,
            "demand": demand,
            "missed": missed,
            "counted": counted,
            "weight": self._weight,
        }
        self._info["reorder_point"] = reorder_point.detach()
        self._info |= {key: torch.from_numpy(own[time]) for key, own in self._forecasts.items()}
        if self._perishes:
            self._info["waste"] = stock.wasted
        self._time, self._age, self._projected = time + 1, self._age + 1, None
        return Step(self.observe(), -cost * self._scale)

    def step_info(self) -> dict[str, Tensor]:
        return self._info

    def begin_walk(self, rows: range, before: Self | None) -> range:
        """All products at once. The first fold opens with an order on the eve of its rows."""
        rows = rows if before else range(rows.start - 1, rows.stop)
        products = torch.arange(self.data.terms.shape[1])
        draws = torch.rand(
            (2 + len(rows), len(products)), generator=make_generator(Stream.EVALUATION, rows.start)
        )
        draws[:2] = 0.5
        stock = before.stock if before else None
        self.begin(torch.full_like(products, rows.start), products, draws, stock)
        self._forecasts = self.data.forecast.beside_sales(rows)
        self._age, self._charged = before._age if before else 0, torch.ones_like(self._charged)
        return rows

    def cut_windows(self, log: StepLog, rows: range, episodes: int) -> TensorDict:
        """Windows are drawn as ever, and then filled with what happened on the walk."""
        from tensordict import TensorDict

        self.reset(episodes, make_generator(Stream.EVALUATION))
        dates, products = self._where
        walked = (dates[:-1] + self.data.first - rows.start).T, products[:, None]
        info = TensorDict(
            {key: torch.from_numpy(values)[walked] for key, values in log.items()},
            [episodes, self.horizon],
        )
        reached = torch.arange(self.horizon) >= self.stock.lead_time[:, None]
        info["counted"] = info["counted"] * reached
        info["weight"] = self._weight[:, None].expand(info.shape)
        reward = -info["cost"] * reached * self._scale[:, None]
        return TensorDict({"next": {"info": info, "reward": reward}}, info.shape)

    def metrics(self, episodes: TensorDictBase) -> dict[str, Tensor]:
        """The fill rate is the share of the units asked for that is served from stock.

        That of all windows together is a ratio of two sums. `fill_rate` holds each window's term
        in its linearisation, so that the mean is that ratio, and their variance gives its error.
        """
        info = episodes["next", "info"]
        missed, demand = ((info[key] * info["counted"]).sum(1) for key in ("missed", "demand"))
        weight = info["weight"][:, 0]
        mean_demand = (weight * demand).mean().clamp(min=1e-9)
        missed_share = (weight * missed).mean().detach() / mean_demand
        deviation = weight * (missed - missed_share * demand) / mean_demand
        found = {
            "fill_rate": 1 - missed_share - deviation,
            "window_fill_rate": 1 - missed / demand.clamp(min=1e-9),
        }
        if self._perishes:  # its mean is the units that expire, over those asked for
            found["waste_rate"] = weight * (info["waste"] * info["counted"]).sum(1) / mean_demand
        return found

    def trace(self, episode: TensorDictBase) -> Trace:
        shown = ("demand", "order", "stock", "missed", *["waste"] * self._perishes)
        info = episode["next", "info"]
        return {
            "Units": {key: info[key].tolist() for key in shown},
            "Cost": {"cost": info["cost"].tolist()},
        }

    def describe(self) -> Facts:
        """Products count as independent as far as their forecast errors cancel."""
        facts, seen = super().describe()["holdout"], self.data.forecast
        rows = slice(self.span.start, self.span.stop)
        errors = seen.sales[rows] - seen.exposure[rows] * seen.level[rows.start - 1 : rows.stop - 1]
        errors = errors * self.data.shop.terms.holding_cost.to_numpy() * self._drawn
        stds, together = np.sqrt(np.square(errors).sum(0)), np.square(errors.sum(1)).sum()
        products = stds.sum() ** 2 / max(together, np.square(stds).sum(), 1e-12)
        facts["independent_windows"] = count = max(int(facts["independent_windows"] * products), 1)
        opening = facts["note"].partition(" The figures")[0]
        facts["note"] = (
            f"{opening} A return is minus the cost of {self.horizon} periods, for a product of "
            f"average size. The figures rest on about {count:,} independent windows."
        )
        fitted = self.data.forecaster.fitted
        forecast = {key: own for key, own in fitted.items() if key not in ("of", "models")}
        why = ", since the history is too short for another" * forecast.get("too_short", False)
        facts["note"] += f" The demand forecast is {forecast['name']}{why}."
        found: Facts = {"holdout": facts, "forecast": forecast}
        if (asked := asked_fill_rate(self.data.shop, seen.demand[rows].sum(0))) is not None:
            facts["note"] += f" The fill rate asked is {asked:.1%}, and misses count at its price."
            if self.data.shop.terms.fill_rate.notna().all():
                found["fill_rate_asked"] = asked
        return found

    def baselines(self, objective: Objective, discount: float) -> dict[str, Rule]:
        windows = min(_TUNING_WINDOWS, 2 * len(self.starts) * len(self.names))
        search_spaces = baselines.search_spaces(self.data)
        return self.tune_rules(search_spaces, objective, discount, windows)

    def restore_rule(self, parameters: dict[str, Any]) -> Rule | None:
        return baselines.make_rule(self, parameters)

    def report(
        self, logs: dict[str, StepLog], rows: range, best_baseline: BestBaseline, alpha: float
    ) -> BacktestReport:
        return shop_report(self.data.shop, logs, rows, best_baseline)

    @property
    def stated_terms(self) -> set[str]:
        return {key for key, stated in self.data.shop.stated.items() if stated.all()}

    def decide_with(self, choose: Chooser, given: dict[str, Any]) -> dict[str, Any]:
        def order(
            shop: Shop, products: Tensor, held: Tensor, expiring: Tensor
        ) -> dict[str, Tensor]:
            today, rows = copy.copy(self), len(shop.values)
            data = ShopTensors(shop, self.data.forecaster, self.config.version, rows, rows - 1)
            today.table, today.data, terms = shop, data, data.terms[:, products]
            forecast = data.series["mean"][0, products]
            rate = forecast / data.protection_interval[products]
            life = terms[TERM_KEYS.index("shelf_life")]
            stock = Stock(
                terms, held[:, 0], held[:, 1:], keeping_of(life, held[:, 0], rate, expiring)
            )
            today.begin(
                torch.full_like(products, rows - 1), products, torch.ones(3, len(products)), stock
            )
            today.step(choose(today))
            info, lacking = today.step_info(), torch.zeros_like(forecast)
            if len(shop.own_forecasts):
                lacking = torch.tensor(np.isnan(data.forecast.stretches.own()[:, -1]).any(0))[
                    products
                ]
            safety_stock = (info["reorder_point"] - forecast) * data.series["listed"][0, products]
            columns = {"forecast": forecast, "safety_stock": safety_stock, "rate": rate}
            return {"order": info["order"], **columns, "lacks_own_forecast": lacking}

        return write_orders(self.config, self.data.shop, self.training_rows, given, order)
