"""`env=replenishment`: the dynamics with their rules, today's orders and the backtest's review."""

from collections.abc import Callable
from typing import Any

from qppo_lightning.envs.base import Rule
from qppo_lightning.envs.replenishment import rules
from qppo_lightning.envs.replenishment.decision import write_orders
from qppo_lightning.envs.replenishment.dynamics import Stocking
from qppo_lightning.envs.replenishment.review import review_shop
from qppo_lightning.envs.timeline import Chooser, Ledger, Review
from qppo_lightning.risk import Objective

_TUNING_WINDOWS = 4_096


class Replenishment(Stocking):
    def baselines(self, objective: Objective, discount: float) -> dict[str, Rule]:
        windows = min(_TUNING_WINDOWS, 2 * len(self.starts) * self.table.values.shape[1])
        return {
            name: self.tuned(name, choices, objective, discount, windows)
            for name, choices in rules.choices(self).items()
        }

    def restore_rule(self, parameters: dict[str, Any]) -> Rule | None:
        return rules.make_rule(self, parameters)

    def decide_with(self, choose: Chooser, given: dict[str, Any]) -> dict[str, Any]:
        return write_orders(self, choose, given)

    def review(
        self, ledgers: dict[str, Ledger], rows: range, rival: Callable[[Any], str], alpha: float
    ) -> Review:
        return review_shop(self.table, self.data.shop.covered.max(), ledgers, rows, rival)
