"""The rules that quants use. They are refitted as time passes, and keep the policy's terms."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qppo_lightning.applications.allocation.market import Market
from qppo_lightning.applications.allocation.settings import AllocationConfig
from qppo_lightning.applications.historical import SearchSpace
from qppo_lightning.envs.rule import Rule
from qppo_lightning.risk import portfolios

_FEWEST_RETURNS, _REFITS_A_WINDOW = 20, 12
_SURE = 30.0
_TARGETS: dict[str, SearchSpace] = {
    "inverse_variance": {"half_life": [20, 3, 5, 10, 60, 250]},
    "minimum_variance": {"window": [250, 30, 60, 750]},
    "minimum_cvar": {"window": [250, 750]},
    "equal_weights": {},
    "risk_parity": {"window": [250, 60]},
    "hierarchical_risk_parity": {"window": [250, 60]},
}
_RULES_OF_VERSION, _ASSETS_A_REFIT = (4, 6), (25, 12)  # in each `env.version`


def search_spaces(config: AllocationConfig, alpha: float) -> dict[str, SearchSpace]:
    """Beside its own, each rule tunes the share of the way that it trades, and that it invests."""
    shared: dict[str, Any] = {"pace": [1.0, 0.5, 0.2, 0.1, 0.03]}
    if config.cash:
        shared["invested"] = [1.0, *(k / 20 for k in range(20))]
    shared["level"] = [alpha]
    names = list(_TARGETS)[: _RULES_OF_VERSION[config.version]]
    spaces: dict[str, SearchSpace] = {name: {**_TARGETS[name], **shared} for name in names}
    if config.target:  # it says itself how much is invested
        spaces = {"target": {key: shared[key] for key in ("pace", "level")}, **spaces}
    return spaces


def make_rule(
    market: Market, current_rows: Callable[[], Tensor], parameters: dict[str, Any]
) -> Rule | None:
    """`current_rows` gives the market's row at which each episode stands."""
    spaces = search_spaces(market.config, parameters.get("level", 0))
    if (space := spaces.get(name := parameters.get("rule", ""))) is None:
        return None
    own = {key: parameters[key] for key in ("rule", "level", *space)}
    sizes, invested = tuple(own[key] for key in _TARGETS.get(name, ())), own.get("invested", 1.0)
    if name == "target" and market.mandate.target is not None:
        invested = min(float(market.mandate.target.sum()), 1.0)
    votes = torch.tensor([own["pace"], invested]).logit().clamp(-_SURE, _SURE)

    def act(seen: Tensor) -> Tensor:
        if (key := (name, own["level"], sizes)) not in market.targets:
            market.targets[key] = _targets(market, name, own["level"], *sizes)
        weights = torch.from_numpy(market.targets[key](current_rows().numpy()))
        scores = weights.clamp(min=1e-12).log().float()[..., None]
        return torch.cat([scores, votes.expand(*weights.shape, 2)], 2).to(seen.device)

    return Rule(act, own)


def _targets(
    market: Market, name: str, alpha: float, size: int = 0
) -> Callable[[np.ndarray], np.ndarray]:
    """From rows to the weights, up to a factor, that the rule aims for on them."""
    if name == "target" and (target := market.mandate.target) is not None:
        return lambda rows: np.tile(target, (len(rows), 1))
    if name == "equal_weights":
        return lambda rows: np.ones((len(rows), market.returns.shape[1]))
    if name == "inverse_variance":
        inverse = 1 / market.variance(size)
        return lambda rows: inverse[rows]

    def solve(returns: np.ndarray, bounds: portfolios.Bounds) -> np.ndarray:
        if name == "minimum_cvar":
            return portfolios.minimum_cvar(returns, bounds, alpha)
        covariance = portfolios.shrunk_covariance(returns)
        if name == "minimum_variance":
            return portfolios.minimum_variance(covariance, bounds)
        if name == "risk_parity":
            return portfolios.risk_parity(covariance)
        return portfolios.hierarchical_risk_parity(covariance)

    for_assets = market.returns.shape[1] // _ASSETS_A_REFIT[market.config.version]
    every = max(size // _REFITS_A_WINDOW, for_assets, 1)
    fitted, done = np.zeros((len(market.returns) // every + 1, market.returns.shape[1])), set[int]()

    def look_up(rows: np.ndarray) -> np.ndarray:
        for index in set((rows // every).tolist()) - done:
            fitted[index] = _optimised(market, solve, index * every, size)
            done.add(index)
        return fitted[rows // every]

    return look_up


def _optimised(
    market: Market, solve: Callable[..., np.ndarray], row: int, window: int
) -> np.ndarray:
    """Assets too new for the window get an equal weight, and the others share the rest."""
    rows, listed = slice(max(row - window + 1, 1), row + 1), market.listed[row]
    seasoned = listed & market.known[rows].all(0)
    weights = np.full(len(listed), 1 / max(listed.sum(), 1))
    if row >= _FEWEST_RETURNS and seasoned.sum() > 1:
        share = weights[seasoned].sum()
        mandate, new = market.mandate, listed & ~seasoned
        room = mandate.bounds.limits - mandate.bounds.members @ (weights * new)
        bounds = mandate.bounds._replace(limits=room).among(seasoned, share)
        weights[seasoned] = share * solve(market.returns[rows][:, seasoned], bounds.loosened())
    return weights
