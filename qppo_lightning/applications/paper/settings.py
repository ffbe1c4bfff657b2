"""The `env.*` settings of the paper's problems on a file. Imports no torch."""

from dataclasses import dataclass
from typing import ClassVar

from qppo_lightning.config.environments import DataConfig
from qppo_lightning.config.fields import setting
from qppo_lightning.envs.paper.inventory.settings import SupplyChainConfig
from qppo_lightning.envs.paper.portfolio.settings import TradingConfig


@dataclass
class HistoryConfig(DataConfig):
    """`portfolio_history` and `inventory_history`."""

    may_hold_out_nothing: ClassVar[bool] = False

    block: int = setting(14, "Rows in a bootstrap block; whole weeks for daily sales.", least=1)


@dataclass
class PortfolioHistoryConfig(HistoryConfig, TradingConfig):
    """`portfolio_history`."""

    money_keys = ("fee",)

    allow_jumps: bool = setting(False, "Train on prices that jump as if their unit changed.")


@dataclass
class InventoryHistoryConfig(HistoryConfig, SupplyChainConfig):
    """`inventory_history`."""

    money_keys = ("prices", "holding_costs", "lost_sale_penalties", "lead_times")
