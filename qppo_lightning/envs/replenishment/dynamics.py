"""One product over one window of real sales. A single policy serves all products."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from tensordict import TensorDict, TensorDictBase
from torch import Tensor

from qppo_lightning.envs.base import Step, Trace, share
from qppo_lightning.envs.replenishment.outlook import FEATURES, Forecaster, Outlook
from qppo_lightning.envs.replenishment.settings import ReplenishmentConfig
from qppo_lightning.envs.replenishment.shop import Shop
from qppo_lightning.envs.replenishment.stock import Stock
from qppo_lightning.envs.timeline import Ledger, Timeline
from qppo_lightning.errors import InputError
from qppo_lightning.seeding import Stream, make_generator

_POINTS = 4  # at which the policy sees its supply within the lead time
_BLURRED_BELOW = 2_000  # independent values, at which a feature gets as much noise as signal
_EVEN_SHARE = 0.25  # of training windows, drawn whatever the product's size
_SERIES = ("mean", "spread", "batch", "listed", "demand", "in_stock", "size", "lot", "fine")


class Tensors:
    """A shop's outlook as tensors from row `first` on, made when they are first needed."""

    def __init__(self, shop: Shop, forecaster: Forecaster, first: int = 0) -> None:
        self.shop, self.forecaster, self.first = shop, forecaster, first
        self.terms = torch.tensor(shop.terms.to_numpy().T, dtype=torch.float32)
        self.covered = torch.tensor(shop.covered, dtype=torch.float32)
        # Late goods wait in the first slot, so there must be one.
        self.slots = max(int(shop.terms.lead_time.max()), int(shop.terms.late_chance.any()))

    @functools.cached_property
    def outlook(self) -> Outlook:
        return Outlook(self.shop, self.forecaster)

    @functools.cached_property
    def features(self) -> Tensor:
        return self.outlook.features(slice(self.first, None))

    @functools.cached_property
    def series(self) -> Tensor:
        """[rows, products, _SERIES]. The `size` is about what a period of the product costs."""
        seen, terms = self.outlook, self.shop.terms
        holding, batch = terms.holding_cost.to_numpy(), seen.batch()
        lot = np.maximum(batch, np.maximum(terms.pack_size, terms.min_order).to_numpy() - 1)
        size = seen.spread * np.sqrt(holding * (holding + terms.shortage_cost.to_numpy()))
        size, fine = size + holding * lot / 2, (1 - 2 * lot / seen.spread).clip(min=0)
        columns = (
            seen.mean,
            seen.spread,
            batch,
            seen.listed,
            seen.demand,
            self.shop.in_stock,
            size,
            lot,
            fine,
        )
        return torch.stack(
            [torch.tensor(c[self.first :], dtype=torch.float32) for c in columns], -1
        )


class Stocking(Timeline):
    """The action is a reorder level and a batch, in units of the product's own forecast.

    The reward is minus the cost, scaled to a product of average size. Products are drawn in
    proportion to their size, so the mean return is the shop's cost for each product, and the tail
    holds the bad windows of any product, not just all windows of the largest.
    """

    decision = "order"
    observation_space = spaces.Box(-np.inf, np.inf, (FEATURES + _POINTS + 1,), np.float32)
    action_space = spaces.Box(-np.inf, np.inf, (2,), np.float32)
    _features: Tensor  # [step, episode, feature]
    _series: dict[str, Tensor]  # [step, episode]

    def __init__(self, config: ReplenishmentConfig, shop: Shop, rows: range) -> None:
        self.config = config
        lead, fewest = int(shop.terms.lead_time.max()), math.ceil(shop.covered.max())
        if config.horizon is not None and config.horizon < fewest:
            raise InputError(
                f"env.horizon must be at least {fewest}: the lead time and an order cycle."
            )
        steps = config.horizon or lead + max(24, 4 * int(shop.terms.order_every.max()))
        super().__init__(shop, rows, steps, fewest)
        if not (shop.values.to_numpy()[: self.starts.stop] > 0).any():
            self.horizon = self.steps = fewest  # the first sales come late
        if not (shop.values.to_numpy()[: self.starts.stop] > 0).any():
            raise InputError(
                f"{shop.source} has no sales on the dates that train. Change env.holdout."
            )
        self.data = Tensors(shop, Forecaster(shop, rows.stop))
        self._cells: dict[tuple[range, bool], tuple[Tensor, float]] = {}

    def reset(self, episodes: int, generator: torch.Generator, group_size: int = 1) -> Tensor:
        chances, usual_size = self._chances()
        count, device = episodes // group_size, generator.device
        luck = torch.rand((2 + self.horizon, count), generator=generator, device=device)
        even = (
            torch.arange(count)
            + torch.rand(count, generator=generator, device=device).cpu().double()
        ) / count
        cells = share(torch.searchsorted(chances, even).clamp(max=len(chances) - 1), group_size)
        products = self.data.terms.shape[1]
        self.begin(
            self.starts.start + cells // products, cells % products, share(luck, group_size, 1)
        )
        if self.training:
            noise = torch.randn((count, FEATURES), generator=generator, device=device)
            self._features = self._features + share(noise * self._blur.to(device), group_size)
        self._scale = usual_size / self._series["size"][0]
        chance = chances[cells] - chances[cells - 1] * (cells > 0)
        self._weight = (1 / (len(chances) * chance).clamp(min=1e-9)).float().to(device)
        return self.observe()

    @functools.cached_property
    def _blur(self) -> Tensor:
        """The noise that training adds to each feature, so that dates are not learned by heart.

        It grows as a feature has fewer independent values: with few products, or if all share it.
        """
        features = self.data.features[self.span.start - 1 : self.span.stop]
        moves = features - features.mean(0)
        variance, shared = moves.square().mean((0, 1)), moves.mean(1).square().mean(0)
        values = len(features) * (variance / shared.clamp(min=1e-12)).clamp(1, features.shape[1])
        return (variance * _BLURRED_BELOW / values).sqrt()

    def _chances(self) -> tuple[Tensor, float]:
        """The cumulative chance of each start and product, and the mean size of a product."""
        if (key := (self.starts, self.training)) not in self._cells:
            series = self.data.series[self.starts.start : self.starts.stop].double()
            listed = series[..., _SERIES.index("listed")].flatten()
            sizes = series[..., _SERIES.index("size")].flatten() * listed
            chances = torch.lerp(
                sizes / sizes.sum(), listed / listed.sum(), _EVEN_SHARE * self.training
            )
            self._cells[key] = chances.cumsum(0), float(sizes.sum() / listed.sum())
        return self._cells[key]

    def begin(
        self, starts: Tensor, products: Tensor, luck: Tensor, stock: Stock | None = None
    ) -> None:
        """Start at the close of these rows. `luck` is [2 + steps, episodes], uniform.

        Without a `stock`, the goods on their way match the forecast, and there are some to spare.
        """
        data, device, steps = self.data, luck.device, len(luck) - 2
        rows = starts - data.first + torch.arange(steps + 1)[:, None]
        exists = (rows < len(data.series)).to(device)
        self._where = (rows.clamp(max=len(data.series) - 1), products)
        self._features = data.features[self._where].to(device)
        self._series = dict(
            zip(_SERIES, data.series[self._where].to(device).unbind(-1), strict=True)
        )
        self._covered = data.covered[products].to(device)
        self.stock = stock or self._opening_stock(data.terms[:, products].to(device), luck[:2])
        terms, time = self.stock.terms, torch.arange(steps, device=device)[:, None]
        # No order can change the periods before the first one arrives, or is of use after the last.
        self._counted = (
            self._series["in_stock"][1:] * exists[1:] * ((time >= terms["lead_time"]) | bool(stock))
        )
        self._charged = exists[1:] * (time + terms["lead_time"] < steps)
        self._late = luck[2:] < terms["late_chance"]
        points = (
            torch.arange(_POINTS, device=device) * terms["lead_time"][:, None] / _POINTS
        ).ceil()
        self._points, self._scale = points.long(), torch.ones_like(self._covered)
        self._weight = self._scale  # the inverse of the chance with which a window was drawn
        self._time = self._age = 0

    def _opening_stock(self, terms: Tensor, luck: Tensor) -> Stock:
        now = {key: values[0] for key, values in self._series.items()}
        stock = Stock(
            terms, 0 * now["mean"], now["mean"].new_zeros(len(now["mean"]), self.data.slots)
        )
        periods = torch.arange(self.data.slots + 1, device=terms.device).minimum(
            stock.lead_time[:, None]
        )
        stock.arriving = (periods * (now["mean"] / self._covered)[:, None]).round().diff()
        stock.on_hand = (now["listed"] * (luck[0] * now["spread"] + luck[1] * now["lot"])).round()
        return stock

    def now(self, name: str) -> Tensor:
        """Today's `mean`, `spread` or `batch` of each episode."""
        return self._series[name][self._time]

    def look_up(self, table: Tensor) -> Tensor:
        """Today's cell of each episode in a table of shape [rows, products]."""
        rows, products = self._where
        return table[self.data.first + rows[self._time], products].to(self._covered.device)

    def observe(self) -> Tensor:
        """The product's features, and its supply less the forecast, at points of the lead time.

        The supply fades from view as orders get lumpy: the gradient of a lumpy order holds only
        for a level that does not depend on it.
        """
        mean, stock = self.now("mean")[:, None], self.stock
        supply = torch.cat([stock.on_hand[:, None], stock.arriving], 1).cumsum(1)
        soon = supply.gather(1, self._points) - (self._points + 1) * mean / self._covered[:, None]
        spare = torch.cat([soon, supply[:, -1:] - mean], 1) / self.now("spread")[:, None]
        return torch.cat(
            [self._features[self._time], self.now("fine")[:, None] * spare / (1 + spare.abs() / 8)],
            1,
        )

    def step(self, action: Tensor) -> Step:
        time, stock, terms = self._time, self.stock, self.stock.terms
        level = torch.addcmul(self.now("mean"), self.now("spread"), action[:, 0])
        extra = self.now("batch") * action[:, 1].clamp(max=3).exp()
        order = stock.order(
            level, extra, (self._age % terms["order_every"] == 0) & (self.now("listed") > 0)
        )
        demand, counted = self._series["demand"][time + 1], self._counted[time]
        left, short = stock.serve(order.units, self._late[time], demand)
        cost = counted * (terms["holding_cost"] * left + terms["shortage_cost"] * short)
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
        self._time, self._age = time + 1, self._age + 1
        return Step(self.observe(), -cost * self._scale)

    def step_info(self) -> dict[str, Tensor]:
        return self._info

    def begin_walk(self, rows: range, before: Any) -> range:
        """All products at once. The first fold opens with an order on the eve of its rows."""
        rows = rows if before else range(rows.start - 1, rows.stop)
        products = torch.arange(self.data.terms.shape[1])
        luck = torch.rand(
            (2 + len(rows), len(products)), generator=make_generator(Stream.EVALUATION, rows.start)
        )
        luck[:2] = 0.5
        self.begin(torch.full_like(products, rows.start), products, luck, before and before.stock)
        self._age, self._charged = before._age if before else 0, torch.ones_like(self._charged)
        return rows

    def cut_windows(self, ledger: Ledger, rows: range, episodes: int) -> TensorDict:
        """Windows are drawn as ever, and then filled with what happened on the walk."""
        self.reset(episodes, make_generator(Stream.EVALUATION))
        dates, products = self._where
        walked = (dates[:-1] + self.data.first - rows.start).T, products[:, None]
        info = TensorDict(
            {key: torch.from_numpy(values)[walked] for key, values in ledger.items()},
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
        in its linearisation, so that the mean is that ratio, and the spread gives its error.
        """
        info = episodes["next", "info"]
        missed, demand = ((info[key] * info["counted"]).sum(1) for key in ("missed", "demand"))
        weight = info["weight"][:, 0]
        mean_demand = (weight * demand).mean().clamp(min=1e-9)
        missed_share = (weight * missed).mean().detach() / mean_demand
        deviation = weight * (missed - missed_share * demand) / mean_demand
        return {
            "fill_rate": 1 - missed_share - deviation,
            "window_fill_rate": 1 - missed / demand.clamp(min=1e-9),
        }

    def trace(self, episode: TensorDictBase) -> Trace:
        shown = ("demand", "order", "stock", "missed")
        info = episode["next", "info"]
        return {
            "Units": {key: info[key].tolist() for key in shown},
            "Cost": {"cost": info["cost"].tolist()},
        }

    def describe(self) -> dict[str, Any]:
        """Products count as independent as far as their forecast errors cancel."""
        facts, seen, rows = (
            super().describe()["holdout"],
            self.data.outlook,
            slice(self.span.start, self.span.stop),
        )
        errors = seen.sales[rows] - seen.exposure[rows] * seen.level[rows.start - 1 : rows.stop - 1]
        errors = errors * self.data.shop.terms.holding_cost.to_numpy()
        spreads, together = np.sqrt(np.square(errors).sum(0)), np.square(errors.sum(1)).sum()
        products = spreads.sum() ** 2 / max(together, np.square(spreads).sum(), 1e-12)
        facts["independent_windows"] = count = max(int(facts["independent_windows"] * products), 1)
        opening = facts["note"].partition(" The figures")[0]
        facts["note"] = (
            f"{opening} A return is minus the cost of {self.horizon} periods, for a product of "
            f"average size. The figures rest on about {count:,} independent windows."
        )
        return {"holdout": facts}
