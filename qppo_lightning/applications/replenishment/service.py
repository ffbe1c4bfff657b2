"""From a fill rate to a safety factor, and to the shortage cost under which that is cheapest."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from qppo_lightning.applications.replenishment.settings import TERM_KEYS
from qppo_lightning.applications.replenishment.stock import Stock, keeping_of
from qppo_lightning.envs.seeding import Stream, make_generator

_SAFETY_FACTORS = np.array([*np.arange(-3, 3, 0.5), 3, 3.75, 4.5, 6, 8])
_MOST_ROWS = 730
_PEER_PERIODS = 50  # the weight of similar products beside a product's own periods
_SAME_FOR_PEERS = ["lead_time", "order_every", "late_chance", "backorders", "shelf_life"]


def fit_fill_rates(
    terms: pd.DataFrame, series: Mapping[str, Tensor], factors: Tensor, slots: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each product's safety factor and its shortage cost, the shadow price of its fill rate.

    The projection rule is replayed on the `series`, [rows, products], at a range of safety factors.
    That traces each product's curve of cost against missed sales. The factor is where the curve
    meets the rate, and the price is its slope there.
    """
    totals, exposure = _replay(terms, series, factors, slots)
    with np.errstate(all="ignore"):
        relative_noise = np.nan_to_num(np.log2(exposure["std"] / exposure["demand"]))
        lumpiness = np.log2(1 + series["lot"][-1].numpy() / series["cover_std"][-1].numpy())
    alike = terms[_SAME_FOR_PEERS].assign(noise=relative_noise.round(), lots=lumpiness.round())
    peers = alike.groupby(list(alike)).ngroup().to_numpy()
    curves = {key: _shrunk(own, exposure, peers) for key, own in totals.items()}
    holding, waste, ordering = (
        terms[key].to_numpy()[:, None] for key in ("holding_cost", "waste_cost", "order_cost")
    )
    costs = holding * curves["left"] + waste * curves["wasted"] + ordering * curves["placed"]
    allowed = (1 - terms.fill_rate.to_numpy()) * exposure["demand"] / exposure["std"].clip(1e-9)
    found = [
        _on_curve(*own)
        for own in zip(allowed, curves["missed"], curves["short"], costs, strict=True)
    ]
    safety_factors, prices = np.array(found).T
    return safety_factors, prices.clip(0.02 * holding[:, 0], 2_000 * (holding + waste)[:, 0])


def _on_curve(
    allowed: float, missed: np.ndarray, short: np.ndarray, costs: np.ndarray
) -> tuple[float, float]:
    """Missed sales fall about exponentially with the factor, so their log is interpolated."""
    if not (allowed > 0 and missed[0] > 0):  # nothing has sold yet
        return 1.0, 0.0
    logs = np.log(np.minimum.accumulate(missed) + 0.01 * allowed)
    factor = float(np.interp(-np.log(1.01 * allowed), -logs, _SAFETY_FACTORS))
    around = [factor - 0.3, factor + 0.3]
    more_cost = np.diff(np.interp(around, _SAFETY_FACTORS, costs))[0]
    less_short = -np.diff(np.exp(np.interp(around, _SAFETY_FACTORS, np.log(short + 1e-6))))[0]
    return factor, more_cost / max(less_short, 1e-9)


def _shrunk(totals: np.ndarray, exposure: dict[str, np.ndarray], peers: np.ndarray) -> np.ndarray:
    """[products, factors], for each unit of forecast error, and drawn towards the peers' mean."""
    periods = exposure["periods"][:, None]
    own = pd.DataFrame(periods * totals / exposure["std"].clip(1e-9)[:, None])
    pooled, count = (
        table.groupby(peers).transform("sum") for table in (own, pd.DataFrame(periods))
    )
    mean = pooled.to_numpy() / count.to_numpy().clip(1)
    return (own.to_numpy() + _PEER_PERIODS * mean) / (periods + _PEER_PERIODS)


def _replay(
    terms: pd.DataFrame, series: Mapping[str, Tensor], factors: Tensor, slots: int
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The totals for each product and safety factor, and those of each product's history."""
    count, rows = len(_SAFETY_FACTORS), len(series["mean"])
    first = max(rows - _MOST_ROWS, 0)
    table = torch.tensor(terms[list(TERM_KEYS)].to_numpy().T, dtype=torch.float32).repeat(1, count)
    safety = torch.tensor(_SAFETY_FACTORS, dtype=torch.float32).repeat_interleave(len(terms))
    nothing = torch.zeros_like(safety)
    keeping = keeping_of(table[TERM_KEYS.index("shelf_life")], nothing, nothing)
    stock = Stock(table, nothing, nothing.new_zeros(len(nothing), slots), keeping)
    generator, age = make_generator(Stream.BASELINE_TUNING), nothing
    totals = dict.fromkeys(("left", "wasted", "placed", "short", "missed"), nothing)
    exposure = dict.fromkeys(("periods", "demand", "std"), nothing)
    for row in range(first, rows - 1):
        now = {key: values[row].repeat(count) for key, values in series.items()}
        demand, in_stock = (series[key][row + 1].repeat(count) for key in ("demand", "in_stock"))
        coming = now["level"][:, None] * factors[row + 1 : row + 1 + slots].T.repeat(count, 1)
        lost, wasted = stock.project(coming)
        reorder_point = now["cover_mean"] + safety * now["cover_std"] - lost + wasted
        may_order = (age % stock.terms["order_every"] == 0) & (now["listed"] > 0)
        order = stock.order(reorder_point, now["batch"], may_order)
        late = torch.rand(len(terms), generator=generator).repeat(count)
        left, short = stock.serve(order.units, late < stock.terms["late_chance"], demand)
        counted, age = in_stock * now["listed"] * (age >= stock.lead_time), age + now["listed"]
        played = (left, stock.wasted, order.placed, short, short.minimum(demand))
        for sums, values in ((totals, played), (exposure, (1, demand, now["cover_std"]))):
            for key, value in zip(sums, values, strict=True):
                sums[key] = sums[key] + counted * value
    return (
        {key: own.view(count, -1).T.double().numpy() for key, own in totals.items()},
        {key: own[: len(terms)].double().numpy() for key, own in exposure.items()},
    )
