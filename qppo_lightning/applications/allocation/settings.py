"""The `env.*` settings of `allocation`. Imports no torch."""

from dataclasses import dataclass

from qppo_lightning.config.environments import DataConfig
from qppo_lightning.config.fields import setting
from qppo_lightning.errors import InputError


@dataclass
class AllocationConfig(DataConfig):
    """`allocation`."""

    money_keys = ("fee",)

    fee: float = setting(
        0.001, "The share of each purchase and each sale that is lost.", least=0, below=0.5
    )
    max_weight: float = setting(
        1.0, "The largest weight of an asset after a trade. Cash has none.", above=0, most=1
    )
    cash: bool = setting(False, "Whether a part of the portfolio may stay in cash.")
    cash_rate: float = setting(
        0.0, "What cash earns a year, as in 0.03. A year has 252 undated rows.", above=-1, below=1
    )
    rebalance_every: int = setting(1, "Rows from one trade to the next.", least=1, most=1_000)
    horizon: int = setting(20, "Rows over which a return is measured.", least=1, most=10_000)
    reflect: float = setting(
        0.5,
        "In training, the probability that a row's returns are mirrored about their mean. It keeps "
        "their risk, and hides their direction. 0 trains on the returns as they are.",
        least=0,
        most=0.5,
    )
    allow_jumps: bool = setting(False, "Train on prices that jump as if their unit changed.")

    def check(self) -> None:
        super().check()
        if self.cash_rate and not self.cash:
            raise InputError("env.cash_rate has no effect without cash. Set env.cash=true.")
