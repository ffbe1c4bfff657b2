"""The `env.*` settings of `allocation`. Imports no torch."""

from dataclasses import dataclass

from qppo_lightning.config.environments import READ_KEYS, DataConfig, side_file_keys
from qppo_lightning.config.fields import Section, setting
from qppo_lightning.config.parse import flatten
from qppo_lightning.config.typed import convert
from qppo_lightning.errors import InputError


@dataclass
class AssetTerms(Section):
    """The numbers that `env.assets` may give for an asset."""

    min_weight: float = setting(0.0, "Its least weight after a trade.", least=0, most=1)
    max_weight: float = setting(1.0, "Its largest weight after a trade.", least=0, most=1)
    fee: float = setting(0.0, "The share of a trade in it that is lost.", least=0, below=0.5)

    def check(self) -> None:
        if self.min_weight > self.max_weight:
            raise InputError(
                f"min_weight={self.min_weight:g} is above max_weight={self.max_weight:g}."
            )


TABLE_KEYS = {
    "holdings": side_file_keys("holdings", "shares", "value", "price", "currency"),
    "assets": side_file_keys("assets", "min_weight", "max_weight", "fee", "group"),
    "target": side_file_keys("target", "weight"),
}


@dataclass
class AllocationConfig(DataConfig):
    """`allocation`."""

    money_keys = ("fee",)
    act_output = "trades.csv"
    act_keys = (
        *("prices", "holdings", "cash", "deposit", "assets", "target", "whole_shares", "min_trade"),
        *("out", "rule", "best", "accept", *READ_KEYS),
        *(key for keys in TABLE_KEYS.values() for key in keys),
    )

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
    assets: str | None = setting(
        None, "A file of the assets' names, and any of `min_weight`, `max_weight`, `fee`, `group`."
    )
    group_limits: dict[str, float] = setting(
        {}, "The largest weight of each group of `env.assets`, as in `{stocks: 0.6}`."
    )
    turnover_penalty: float = setting(
        0.03,
        "In training, beyond the fees: 1% more turnover must lower the risk by about this percent.",
        least=0,
    )
    target: str | None = setting(
        None, "A file of the assets' names and your own `weight` for each. It is the rule `target`."
    )
    version: int = 1  # a migration sets 0, for a stored policy with fewer rules and no strides

    def limits_by_group(self) -> dict[str, float]:
        given = flatten(self.group_limits)  # a name may hold a dot
        return {
            name: convert(own, float, f"env.group_limits.{name}") for name, own in given.items()
        }

    def check(self) -> None:
        super().check()
        for name, limit in self.limits_by_group().items():
            if not 0 <= limit <= 1:
                raise InputError(f"env.group_limits.{name} must be from 0 to 1, not {limit:g}.")
        if self.cash_rate and not self.cash:
            raise InputError("env.cash_rate has no effect without cash. Set env.cash=true.")
