"""The `env.*` settings of `replenishment`. Imports no torch."""

from dataclasses import dataclass, fields
from pathlib import Path

from qppo_lightning.config.environments import FORECASTS, READ_KEYS, DataConfig, side_file_keys
from qppo_lightning.config.fields import Section, setting
from qppo_lightning.errors import InputError, suggest


@dataclass
class Terms(Section):
    """`replenishment`: the terms, which `env.items` may also give for each product."""

    prefix = "env."

    lead_time: int = setting(
        2, "Whole periods from an order to the period in which it first sells.", least=0, most=365
    )
    late_chance: float = setting(
        0.0, "The probability that due goods come a period later, each time.", least=0, most=0.9
    )
    order_every: int = setting(
        1, "Periods from one chance to order to the next.", least=1, most=365
    )
    holding_cost: float = setting(0.2, "Cost of a unit that is left at a period's end.", above=0)
    shortage_cost: float = setting(
        1.0, "All that a missed unit costs, margin included; with backorders, each period.", least=0
    )
    order_cost: float = setting(0.0, "Fixed cost of an order of one product.", least=0)
    backorders: bool = setting(False, "Demand that cannot be served waits. Otherwise it is lost.")
    pack_size: int = setting(1, "Orders are multiples of this.", least=1)
    min_order: int = setting(0, "The smallest order, other than none.", least=0)
    shelf_life: int | None = setting(
        None,
        "Periods in which a delivered unit can sell, oldest first; unset, it keeps.",
        least=1,
        most=10_000,
    )
    waste_cost: float | None = setting(
        None, "Cost of a unit that expires, in place of its holding cost.", least=0
    )
    fill_rate: float | None = setting(
        None,
        "The share of a product's demand to serve from stock, in place of a `shortage_cost`.",
        above=0,
        below=1,
    )


TERM_KEYS = tuple(field.name for field in fields(Terms))
_LATER_TERMS = ("shelf_life", "waste_cost", "fill_rate")  # version 0 has none of them
ACT_FILES = ("sales", "stock", "in_stock", "items", "calendar", "forecast", "open_orders")
TABLE_KEYS = {
    "stock": side_file_keys("stock", "on_hand", "committed", "available"),
    "open_orders": side_file_keys(
        "open_orders", "quantity", "received", "date_column", "date_format"
    ),
    "items": side_file_keys("items", *TERM_KEYS, "time_unit"),
    "calendar": side_file_keys("calendar", "date_column", "date_format"),
    "forecast": side_file_keys("forecast", "quantity", "date_column", "made_on", "date_format"),
    "in_stock": side_file_keys("in_stock", "date_column", "date_format"),
}


@dataclass
class ReplenishmentConfig(Terms, DataConfig):
    """`replenishment`."""

    act_output = "orders.csv"
    act_keys = (
        *(*ACT_FILES, "out", "rule", "best", "accept", *READ_KEYS),
        *(key for keys in TABLE_KEYS.values() for key in keys),
    )

    in_stock: str | None = setting(
        None, "A file like the sales, in which false or 0 marks a period out of stock."
    )
    items: str | None = setting(
        None, "A file with the key columns, and any of the terms as columns."
    )
    known_ahead: list[str] = setting(
        [], "Columns that are known in advance, such as promotions and holidays."
    )
    calendar: str | None = setting(
        None, "The file that holds those columns by date; unset, the sales file."
    )
    forecast: str = setting(
        "auto",
        "The demand forecast: `smoothing`, `lightgbm`, their `mean`, `last_year`, `auto` for the "
        "one that validates best, or a file of your own.",
    )
    horizon: int | None = setting(
        None,
        "Periods in a window; unset, the lead time and 10 to 24 more as the history allows, or "
        "four order cycles, or three shelf lives (up to 90).",
        least=2,
        most=10_000,
    )
    version: int = 1  # a migration sets 0, for a stored policy with fewer inputs, rules and terms

    @property
    def money_keys(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("lead_time", "holding_cost", "shortage_cost", "waste_cost")

    @property
    def term_keys(self) -> tuple[str, ...]:
        return tuple(key for key in TERM_KEYS if self.version or key not in _LATER_TERMS)

    def check(self) -> None:
        super().check()
        for key in TERM_KEYS:
            if key not in self.term_keys and getattr(self, key) is not None:
                raise InputError(f"env.{key} needs env.version=1. Train a new policy with it.")
        if self.forecast not in FORECASTS and not Path(self.forecast).expanduser().exists():
            hint = suggest(self.forecast, FORECASTS)
            raise InputError(f"forecast={self.forecast} is no file, and no known name. {hint}")
        if self.calendar and not self.known_ahead:
            raise InputError(
                "env.calendar needs env.known_ahead=[COLUMN, ...] to name its columns."
            )
