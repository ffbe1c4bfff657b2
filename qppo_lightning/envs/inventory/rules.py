"""Base-stock rules, tuned by simulation on episodes that no evaluation uses."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from qppo_lightning.envs.base import Rule
from qppo_lightning.envs.inventory.dynamics import SupplyChain
from qppo_lightning.risk import Objective
from qppo_lightning.seeding import Stream, make_generator

_COARSE_EPISODES, _FINE_EPISODES = 100, 6_000  # the latter are shared among the echelons
_POPULATION, _ELITE = 80, 12
_EPISODES_AT_ONCE = 10_000
Score = Callable[[Tensor, int], Tensor]


def order_up_to(chain: SupplyChain, levels: Tensor, caps: Tensor) -> Callable[[Tensor], Tensor]:
    """Each echelon orders up to its level, and at most its cap.

    A level counts stock and goods in transit at that echelon and all below it (echelon
    stock), before the period's arrival.
    """
    counted = torch.zeros(chain.window * 4 * chain.echelons, chain.echelons)
    for echelon, cells in enumerate(chain.in_transit()):
        counted[[*cells, echelon - 4 * chain.echelons], echelon:] = 1

    def act(observation: Tensor) -> Tensor:
        shortfall = levels.to(observation) - observation @ counted.to(observation)
        return torch.minimum(shortfall.round_().clamp_(min=0), caps.to(observation))

    return act


def tuned_rules(chain: SupplyChain, objective: Objective, discount: float) -> dict[str, Rule]:
    """The capped and the plain rule: a cross-entropy search from a grid, then a pattern search."""

    def make_rule(rows: Tensor) -> Rule:
        return Rule(order_up_to(chain, *rows.unbind(1)))

    def score(candidates: Tensor, episodes: int) -> Tensor:
        returns = returns_on_shared_demand(chain, make_rule, candidates, episodes, discount)
        return objective.value(returns)

    # A candidate has shape [2, echelons]: the levels, then the caps.
    cover = torch.tensor(chain.lead_times).add(1).cumsum(0) * chain.max_order
    limit = torch.full((chain.echelons,), float(chain.max_order))
    shares = torch.linspace(0.1, 1, 10)
    rules = {}
    for name, cap_shares in (("capped_base_stock", shares), ("base_stock", shares[-1:])):
        grid = [torch.stack([a * cover, b * limit]) for a in shares for b in cap_shares]
        capped = len(cap_shares) > 1
        best = _cross_entropy_search(score, torch.stack(grid).round(), chain.max_order, capped)
        levels, caps = _pattern_search(score, best, chain.max_order, capped)
        parameters = {"levels": levels.tolist(), "caps": caps.tolist()}
        rules[name] = Rule(order_up_to(chain, levels, caps), parameters)
    return rules


def _cross_entropy_search(score: Score, candidates: Tensor, max_order: int, capped: bool) -> Tensor:
    """Crosses the plateaus on which a level or a cap never binds."""
    generator = make_generator(Stream.BASELINE_TUNING, 1)
    best = candidates[score(candidates, _COARSE_EPISODES).argmax()]
    centre, spread = best, torch.stack([best[0] / 3, best[1] / 2 * capped])
    for _ in range(min(3 * best.shape[1], 12)):
        noise = torch.randn((_POPULATION, *best.shape), generator=generator)
        candidates = _feasible(torch.cat([best[None], centre + spread * noise]), max_order)
        elite = candidates[score(candidates, _COARSE_EPISODES).topk(_ELITE).indices]
        best, centre, spread = elite[0], elite.mean(0), 1.1 * elite.std(0)
    return best


def _pattern_search(score: Score, best: Tensor, max_order: int, capped: bool) -> Tensor:
    moves = _moves(best.shape[1], capped)
    finest = math.ceil(max_order / 100)
    stride = max(finest, max_order // 10)
    scores: dict[tuple[float, ...], float] = {}
    while True:
        near = _feasible(best + stride * moves, max_order)
        keys = [tuple(candidate) for candidate in near.flatten(1).tolist()]
        if new := [i for i, key in enumerate(keys) if key not in scores]:
            found = score(near[new], max(_FINE_EPISODES // best.shape[1], 1_000)).tolist()
            scores.update(zip((keys[i] for i in new), found, strict=True))
        winner = max(range(len(keys)), key=lambda i: scores[keys[i]])
        if winner == 0 and stride == finest:
            return best
        best, stride = near[winner], stride if winner else max(finest, stride // 2)


def _feasible(candidates: Tensor, max_order: int) -> Tensor:
    whole = candidates.round().clamp(min=0)
    whole[:, 1].clamp_(max=max_order)
    return whole


def _moves(echelons: int, capped: bool) -> Tensor:
    """Stay; move one echelon, or one and all above it; or trade the caps against the levels."""
    single, upstream = torch.eye(echelons), torch.ones(echelons, echelons).triu()
    shifts = torch.cat([single, upstream[:-1]])
    still = torch.zeros(echelons)
    moves = [torch.stack([shift, still]) for shift in shifts]
    if capped:
        moves += [torch.stack([still, shift]) for shift in shifts]
        moves += [torch.stack([-k * upstream[0], upstream[0]]) for k in (1, 3)]
    signed = [sign * move for move, sign in itertools.product(moves, (1, -1))]
    return torch.stack([torch.zeros(2, echelons), *signed])


def returns_on_shared_demand(
    chain: SupplyChain,
    make_rule: Callable[[Tensor], Rule],
    candidates: Tensor,
    episodes: int,
    discount: float,
) -> Tensor:
    """Shape [episodes, candidates]. `make_rule` takes a row of parameters for each episode."""
    parts = []
    for batch in candidates.split(max(1, _EPISODES_AT_ONCE // episodes)):
        count, rule = len(batch), make_rule(batch.repeat(episodes, 1, 1))
        seen = chain.reset(episodes * count, make_generator(Stream.BASELINE_TUNING), count)
        total = torch.zeros(episodes * count)
        for time in range(chain.horizon):
            seen, reward, *_ = chain.step(rule.act(seen, *[time] * rule.observes_time))
            total.add_(reward, alpha=discount**time)
        parts.append(total.view(episodes, count))
    return torch.cat(parts, 1)
