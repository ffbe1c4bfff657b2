"""Rules that forecast demand, tuned by simulation on episodes that no evaluation uses."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from qppo_lightning.envs.paper.inventory.dynamics import SupplyChain
from qppo_lightning.envs.paper.inventory.rules import base_stock, order_up_to
from qppo_lightning.envs.paper.inventory.tuner import RuleTuner
from qppo_lightning.envs.rule import Rule
from qppo_lightning.envs.seeding import Stream, make_generator
from qppo_lightning.envs.spaces import whole
from qppo_lightning.risk import Objective

_COARSE_EPISODES, _FINE_EPISODES = 300, 2_000
Start = dict[str, tuple[Tensor | float, Tensor | float]]
"""Each parameter's first guess and its first step, for all echelons or for each."""
MakeRule = Callable[[Tensor], Rule]


def demand_following(chain: SupplyChain, objective: Objective, discount: float) -> Rule:
    make_rule, start = _following(chain)
    return _tune(RuleTuner(chain, make_rule, objective, discount), start)


def seasonal(chain: SupplyChain, wave: Tensor, objective: Objective, discount: float) -> Rule:
    make_rule, start = _seasonal(chain, wave)
    return _tune(RuleTuner(chain, make_rule, objective, discount), start)


def rule_from(
    chain: SupplyChain, parameters: dict[str, Any], wave: Tensor | None = None
) -> Rule | None:
    """One of these rules, or a base-stock rule, from its tuned parameters."""
    if parameters.keys() == {"levels", "caps"}:
        return base_stock(chain, *(torch.tensor(parameters[key]) for key in ("levels", "caps")))
    make_rule, start = _following(chain) if wave is None else _seasonal(chain, wave)
    if parameters.keys() != start.keys():
        return None
    values = torch.tensor([[parameters[key] for key in start]])
    return Rule(make_rule(values).act, parameters, observes_time=True)


def _following(chain: SupplyChain) -> tuple[MakeRule, Start]:
    """Order up to `cover` times a forecast, and at most `cap` times it.

    The forecast starts from the mean demand. It moves by the shares `latest` and `recent` towards
    the last demand and the mean of the observed ones, and by `offset` units.
    """
    usual = float(chain.draw_demand(200, make_generator(Stream.BASELINE_TUNING)).mean())

    def make_rule(parameters: Tensor) -> Rule:
        def act(observation: Tensor, time: int) -> Tensor:
            cover, cap, latest, recent, offset = parameters.to(observation).unbind(1)
            forecast = usual + offset
            if known := time if chain.config.observe_history else chain.window:
                demand = observation.view(len(observation), chain.window, 4, -1)[:, -known:, 3, :1]
                forecast = forecast + latest * (demand[:, -1] - usual)
                forecast = forecast + recent * (demand.mean(1) - usual)
            limit = whole(cap * forecast).clamp(0, chain.max_order)
            return order_up_to(chain, cover * forecast, limit)(observation)

        return Rule(act, observes_time=True)

    periods = torch.tensor(chain.lead_times).add(1.0).cumsum(0)
    start: Start = {"cover": (periods, periods / 6), "cap": (1.2, 0.3)}
    start.update(latest=(0.3, 0.4), recent=(0.3, 0.4), offset=(0.0, usual / 20))
    return make_rule, start


def _seasonal(chain: SupplyChain, wave: Tensor) -> tuple[MakeRule, Start]:
    """Order `share` of the demand expected on arrival, plus `safety`, less the stock left then.

    `wave` is the mean demand over one cycle, from the first period. Only `carry` of the
    projected stock is counted on. The rule knows the phase, but not when the episode ends.
    """
    ahead = [0, *itertools.accumulate(chain.lead_times)]
    means, transit = wave.tolist(), chain.in_transit()

    def make_rule(parameters: Tensor) -> Rule:
        def act(observation: Tensor, time: int) -> Tensor:
            safety, share, carry = parameters.to(observation).unbind(1)
            shortfalls = []
            for echelon, cells in enumerate(transit):
                stock = observation[:, echelon - 4 * chain.echelons]
                for period, cell in enumerate(cells, time + ahead[echelon]):
                    stock = (stock + observation[:, cell] - means[period % len(means)]).relu()
                wanted = means[(time + ahead[echelon + 1]) % len(means)]
                shortfalls.append(share[:, echelon] * wanted - carry[:, echelon] * stock)
            return whole(torch.stack(shortfalls, 1) + safety).clamp(0, chain.max_order)

        return Rule(act, observes_time=True)

    start: Start = {
        "safety": (0.0, float(wave.mean()) / 5),
        "share": (1.0, 0.1),
        "carry": (0.8, 0.2),
    }
    return make_rule, start


def _tune(tuner: RuleTuner, start: Start) -> Rule:
    each = torch.ones(tuner.chain.echelons)
    first, steps = (torch.stack([pair[i] * each for pair in start.values()]) for i in (0, 1))
    moves = steps.flatten().diag().view(-1, *steps.shape)
    best = tuner.search(first[None], moves, 3, _COARSE_EPISODES, mixes=10)
    best = tuner.search(best[None], moves / 4, 2, _FINE_EPISODES)
    parameters = dict(zip(start, best.double().round(decimals=3).tolist(), strict=True))
    return Rule(tuner.make_rule(best[None]).act, parameters, observes_time=True)
