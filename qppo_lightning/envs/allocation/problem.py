"""`env=allocation`: the dynamics with their rules, today's trades and the backtest's review."""

from collections.abc import Callable
from typing import Any

from qppo_lightning.envs.allocation import rules
from qppo_lightning.envs.allocation.decision import write_trades
from qppo_lightning.envs.allocation.dynamics import Investing
from qppo_lightning.envs.allocation.review import review_portfolio
from qppo_lightning.envs.base import Rule
from qppo_lightning.envs.timeline import Chooser, Ledger, Review
from qppo_lightning.risk import Objective

_TUNING_WINDOWS = 1_500


class Allocation(Investing):
    def baselines(self, objective: Objective, discount: float) -> dict[str, Rule]:
        windows, level = min(_TUNING_WINDOWS, len(self.span)), {"level": ([objective.alpha],)}
        return {
            name: self.tuned(name, {**choices, **level}, objective, discount, windows)
            for name, choices in rules.choices(self.config.cash).items()
        }

    def restore_rule(self, parameters: dict[str, Any]) -> Rule | None:
        return rules.make_rule(self, parameters)

    def decide_with(self, choose: Chooser, given: dict[str, Any]) -> dict[str, Any]:
        return write_trades(self, choose, given)

    def review(
        self, ledgers: dict[str, Ledger], rows: range, rival: Callable[[Any], str], alpha: float
    ) -> Review:
        return review_portfolio(self.table, self.steps, ledgers, rows, rival, alpha)
