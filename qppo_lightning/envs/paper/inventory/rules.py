"""Base-stock rules, tuned by simulation on episodes that no evaluation uses."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from qppo_lightning.envs.paper.inventory.dynamics import SupplyChain
from qppo_lightning.envs.paper.inventory.tuner import RuleTuner
from qppo_lightning.envs.rule import Rule
from qppo_lightning.envs.spaces import whole
from qppo_lightning.risk import Objective

_COARSE_EPISODES, _FINE_EPISODES = 100, 6_000  # the latter are shared among the echelons
_MIXES = 12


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
        return torch.minimum(whole(shortfall).clamp(min=0), caps.to(observation))

    return act


def base_stock(chain: SupplyChain, levels: Tensor, caps: Tensor) -> Rule:
    parameters = {"levels": levels.tolist(), "caps": caps.tolist()}
    return Rule(order_up_to(chain, levels, caps), parameters)


def base_stock_rules(chain: SupplyChain, objective: Objective, discount: float) -> dict[str, Rule]:
    """The capped and the plain rule. Parameters are [2, echelons]: the levels, then the caps."""

    def make_rule(rows: Tensor) -> Rule:
        return Rule(order_up_to(chain, *rows.unbind(1)))

    def feasible(candidates: Tensor) -> Tensor:
        rounded = candidates.round().clamp(min=0)
        rounded[:, 1].clamp_(max=chain.max_order)
        return rounded

    tuner = RuleTuner(chain, make_rule, objective, discount, feasible)
    cover = torch.tensor(chain.lead_times).add(1).cumsum(0) * chain.max_order
    shares, unit = torch.linspace(0.1, 1, 10)[:, None], math.ceil(chain.max_order / 100)
    halvings = max(round(math.log2(chain.max_order / 10 / unit)), 0)
    episodes = max(_FINE_EPISODES // chain.echelons, 1_000)

    def tune(grids: list[Tensor], capped: bool) -> Tensor:
        moves = unit * 2**halvings * _moves(chain.echelons, capped)
        rough = [tuner.search(g, 4 * moves, halvings + 2, _COARSE_EPISODES, _MIXES) for g in grids]
        return tuner.search(torch.stack(rough), moves, halvings + 1, episodes)

    def grid(caps: Tensor) -> Tensor:
        return torch.stack([torch.stack(pair) for pair in itertools.product(shares * cover, caps)])

    caps = shares.expand(-1, chain.echelons) * chain.max_order
    plain = tune([grid(caps[-1:])], capped=False)
    # A low cap hides the levels, so the search also sets out from the plain rule.
    capped = tune([grid(caps), plain[None]], capped=True)
    return {
        "capped_base_stock": base_stock(chain, *capped),
        "base_stock": base_stock(chain, *plain),
    }


def _moves(echelons: int, capped: bool) -> Tensor:
    """Move one echelon, or one and all above it; or trade the caps against the levels."""
    single, upstream = torch.eye(echelons), torch.ones(echelons, echelons).triu()
    shifts = torch.cat([single, upstream[:-1]])
    still = torch.zeros(echelons)
    moves = [torch.stack([shift, still]) for shift in shifts]
    if capped:
        moves += [torch.stack([still, shift]) for shift in shifts]
        moves += [torch.stack([-k * upstream[0], upstream[0]]) for k in (1, 3)]
    return torch.stack(moves)
