"""The paper's section 6.2: rebalance a portfolio that pays a fee on every purchase."""

from __future__ import annotations

import abc
import copy
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from qppo_lightning.envs.base import ActionKind, BuiltIn, Rule, Step, Trace, lines, share
from qppo_lightning.envs.paper.portfolio.observation import observe, window_statistics
from qppo_lightning.envs.paper.portfolio.settings import PortfolioConfig, TradingConfig
from qppo_lightning.risk import Objective
from qppo_lightning.risk.portfolios import markowitz

if TYPE_CHECKING:
    from tensordict import TensorDictBase


class Trading(BuiltIn):
    """The accounts and observations of a portfolio. Subclasses supply the market."""

    action_kind: ActionKind = "weights"
    differentiable = True

    def __init__(self, config: TradingConfig, names: list[str]) -> None:
        self.config = config
        self.names = names
        self.horizon = config.horizon
        assets = len(names)
        features = assets * (assets + 1) // 2 + 3 * assets
        largest = np.finfo(np.float32).max
        self.observation_space = spaces.Box(-largest, largest, (features,), np.float32)
        self.action_space = spaces.Box(0, 1, (assets,), np.float32)

    @abc.abstractmethod
    def draw_returns(self, markets: int, generator: torch.Generator) -> Tensor:
        """One-step asset returns, shape [window + horizon, markets, assets]."""

    @abc.abstractmethod
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of one step's returns."""

    def reset(self, episodes: int, generator: torch.Generator, group_size: int = 1) -> Tensor:
        returns = self.draw_returns(episodes // group_size, generator)
        window = self.config.window
        growth = torch.cat([torch.ones_like(returns[:1]), 1 + returns[window:]])
        # A ruined asset keeps a sliver of value, so that positions stay finite.
        self._prices = share(growth.cumprod(0).clamp(min=1e-20), group_size, dim=1)
        self._statistics = window_statistics(returns, window)  # [horizon + 1, markets, features]
        logits = torch.randn(returns.shape[1:], generator=generator, device=generator.device)
        self._positions = share(self.config.initial_value * logits.softmax(-1), group_size)
        self._group_size = group_size
        self._time = 0
        return self._observe()

    def step(self, action: Tensor) -> Step:
        prices, next_prices = self._prices[self._time], self._prices[self._time + 1]
        weights = action.clamp(min=1e-30)  # all zeros mean equal weights
        held = self._positions * prices
        target = weights / weights.sum(-1, keepdim=True) * held.sum(-1, keepdim=True)
        fees = self.config.fee * (target - held).clamp_(min=0)
        self._positions = (target - fees) / prices
        self._time += 1
        reward = (self._positions * (next_prices - prices) - fees).sum(-1)
        return Step(self._observe(), reward)

    def _observe(self) -> Tensor:
        statistics = share(self._statistics[self._time], self._group_size)
        return observe(statistics, self._positions, self._prices[self._time])

    def baselines(self, objective: Objective, discount: float) -> dict[str, Rule]:
        mean, covariance = (self.horizon * moment for moment in self.moments())
        return {
            "markowitz": self.hold(markowitz(mean, covariance, objective)),
            "markowitz_mean": self.hold(np.eye(len(mean))[mean.argmax()]),
            "equal_weights": self.hold(np.full(len(mean), 1 / len(mean))),
        }

    def rebuild_rule(self, parameters: dict[str, Any]) -> Rule | None:
        if list(parameters.get("weights", ())) != list(self.names):
            return None
        return self.hold(np.array(list(parameters["weights"].values())))

    def hold(self, weights: np.ndarray) -> Rule:
        """The rule that rebalances to the same weights at every step."""
        fixed = torch.as_tensor(weights, dtype=torch.float32)
        named = dict(zip(self.names, weights.round(6).tolist(), strict=True))
        return Rule(lambda seen: fixed.to(seen.device).expand(len(seen), -1), {"weights": named})

    def trace(self, episode: TensorDictBase) -> Trace:
        assets = len(self.names)
        positions = episode["next", "observation"][:, -2 * assets : -assets]
        return {
            "Prices": lines(self.names, episode["observation"][:, -assets:]),
            "Allocation": lines(self.names, episode["action"]),
            "Positions (shares)": lines(self.names, positions),
        }


class Portfolio(Trading):
    """Prices follow a geometric Brownian motion, in Euler-Maruyama steps."""

    def __init__(self, config: PortfolioConfig) -> None:
        super().__init__(config, [f"asset_{i + 1}" for i in range(len(config.drift))])
        self._mean = config.time_step * np.array(config.drift)
        self._covariance = config.time_step * np.array(config.covariance)
        # The symmetric root exists for a singular covariance too, where Cholesky fails.
        values, vectors = np.linalg.eigh(self._covariance)
        self._root = (vectors * np.sqrt(values.clip(min=0))) @ vectors.T

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self._mean, self._covariance

    def draw_returns(self, markets: int, generator: torch.Generator) -> Tensor:
        shape = (self.config.window + self.horizon, markets, len(self.names))
        noise = torch.randn(shape, generator=generator, device=generator.device)
        returns = noise @ noise.new_tensor(self._root) + noise.new_tensor(self._mean)
        return returns.clamp_(min=-0.999)

    def mirrored(self) -> Self:
        mirror = copy.copy(self)
        mirror._root = -self._root
        return mirror
