"""The `env.*` settings."""

from __future__ import annotations

import datetime
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from qppo_lightning.config.fields import Section, setting
from qppo_lightning.errors import InputError

MAX_HORIZON = 1_000_000
MAX_UNITS = 10_000_000  # float32 counts whole units exactly up to 2^24


@dataclass
class EnvConfig(Section):
    """Every environment."""

    prefix: ClassVar[str] = "env."


@dataclass
class ZeroMeanConfig(EnvConfig):
    """`zero_mean` and `zero_mean_hard`."""

    levels: list[float] = setting([1.0, 4.0, 9.0], "Half-widths of the uniform rewards.", least=0)
    horizon: int = setting(20, "Steps an episode.", least=1, most=MAX_HORIZON)

    def check(self) -> None:
        if len(self.levels) < 2:
            raise InputError("env.levels needs at least two levels to choose from.")


@dataclass
class TradingConfig(EnvConfig):
    """Every portfolio."""

    fee: float = setting(0.001, "The share of each purchase that is lost.", least=0, below=1)
    horizon: int = setting(100, "Steps an episode.", least=1, most=MAX_HORIZON)
    window: int = setting(25, "Past returns behind the observed statistics.", least=2, most=10_000)
    initial_value: float = setting(100.0, "The portfolio's value at the start.", above=0)


@dataclass
class PortfolioConfig(TradingConfig):
    """`portfolio3` and `portfolio5`."""

    drift: list[float] = setting([], "Each asset's expected return per unit of time.")
    covariance: list[list[float]] = setting([], "The returns' covariance per unit of time.")
    time_step: float = setting(0.01, "Time between decisions.", above=0)

    def check(self) -> None:
        assets = len(self.drift)
        if assets < 1:
            raise InputError("env.drift is empty. Give one number for each asset.")
        if [len(row) for row in self.covariance] != [assets] * assets:
            raise InputError(
                f"env.covariance has the wrong size: env.drift has {assets} assets, "
                f"so it needs {assets} rows of {assets} numbers."
            )
        matrix = np.array(self.covariance)
        tolerance = 1e-8 * np.abs(matrix).max()
        if np.abs(matrix - matrix.T).max() > tolerance:
            raise InputError("env.covariance is not symmetric. Check it for a mistyped entry.")
        if (smallest := np.linalg.eigvalsh(matrix)[0]) < -tolerance:
            raise InputError(
                "env.covariance is not positive semi-definite: its smallest eigenvalue is "
                f"{smallest:.3g}. Check that every correlation lies within -1 and 1."
            )


@dataclass
class DemandConfig(Section):
    """Simulated customer demand."""

    prefix: ClassVar[str] = "env.demand."

    kind: str = setting(
        "uniform", "The demand process.", choices=("uniform", "merton", "periodic", "poisson")
    )
    high: int = setting(20, "`uniform`: the largest demand.", least=0, most=MAX_UNITS)
    mean: float = setting(
        10.0, "`poisson`: the mean. `merton`: the starting level.", above=0, most=MAX_UNITS
    )
    drift: float = setting(5e-5, "`merton`: the drift per period.")
    volatility: float = setting(0.01, "`merton`: the diffusion's volatility.", least=0)
    jump_rate: float = setting(15.0, "`merton`: jumps expected per period.", least=0)
    jump_mean: float = setting(0.0, "`merton`: the mean of a jump in log demand.")
    jump_std: float = setting(0.01, "`merton`: the standard deviation of a jump.", least=0)
    period: int = setting(15, "`periodic`: the length of the saw wave.", least=1)
    phase: int = setting(6, "`periodic`: the wave's offset.", least=0)
    noise_max: int = setting(7, "`periodic`: the largest noise added to the wave.", least=0)


@dataclass
class SupplyChainConfig(EnvConfig):
    """Every inventory. Lists run from the retailer upstream."""

    lead_times: list[int] = setting(
        [3], "Periods until each echelon's goods arrive.", least=1, most=1_000
    )
    prices: list[float] = setting(
        [2.0, 1.5], "Each echelon's selling price, then the manufacturer's.", least=0
    )
    holding_costs: list[float] = setting([0.15], "Cost per unit and period in stock.", least=0)
    lost_sale_penalties: list[float] = setting([0.1], "Cost per unit of unmet demand.", least=0)
    initial_inventory: list[float] | None = setting(
        None, "Stock at the start; unset, 10 (from a file: the mean demand).", least=0
    )
    initial_pipeline: list[float] | None = setting(
        None,
        "Free goods that arrive each period until the first order does; same default.",
        least=0,
    )
    max_order: int | None = setting(
        None, "The largest order; unset, 20 (from a file: sized to it).", least=1, most=MAX_UNITS
    )
    horizon: int = setting(50, "Periods an episode.", least=1, most=MAX_HORIZON)
    window: int | None = setting(
        None,
        "Past periods that the policy sees; unset, the longest lead time.",
        least=1,
        most=1_000,
    )
    _: KW_ONLY
    charge_on_sale: bool = setting(
        False,
        "Charge the manufacturer's price when a unit is sold, so that goods left at the horizon "
        "are no loss. For a business that goes on.",
    )

    def check(self) -> None:
        super().check()
        echelons = len(self.lead_times)
        if echelons < 1:
            raise InputError("env.lead_times is empty. Give one lead time for each echelon.")
        if len(self.prices) != echelons + 1:
            raise InputError(
                f"env.prices has length {len(self.prices)}, but env.lead_times has length "
                f"{echelons}. Give {echelons + 1} prices: each echelon's, then the manufacturer's."
            )
        starts = ("initial_inventory", "initial_pipeline")  # one number serves every echelon
        for key in ("holding_costs", "lost_sale_penalties", *starts):
            values = getattr(self, key)
            if values is None or (key in starts and len(values) == 1):
                continue
            if len(values) != echelons:
                raise InputError(
                    f"env.{key} has length {len(values)}, but env.lead_times has length "
                    f"{echelons}. Give one value for each echelon."
                )
        if self.window is not None and self.window < max(self.lead_times):
            raise InputError("env.window must be at least the longest of env.lead_times.")


@dataclass
class InventoryConfig(SupplyChainConfig):
    """`inventory_uniform`, `inventory_merton`, `inventory_periodic` and `inventory_multi`."""

    demand: DemandConfig = setting(DemandConfig(), "The customer's demand.")


@dataclass
class ReadOptions(EnvConfig):
    """How a data file is read. Each is detected unless it is set."""

    columns: list[str] | None = setting(None, "The columns, tickers or products to use.")
    date_column: str | None = setting(None, "The column that holds the dates.")
    date_format: str | None = setting(None, "`dmy`, `mdy`, `ymd`, or a format like `%d.%m.%Y`.")
    decimal: str | None = setting(None, "The decimal mark.", choices=(".", ","))
    separator: str | None = setting(None, "The character between cells; `tab` for a tab.")
    encoding: str | None = setting(None, "The text encoding, such as `cp1250`.")
    sheet: str | None = setting(None, "The name of the workbook's sheet.")


@dataclass
class HistoryConfig(ReadOptions):
    """`portfolio_history` and `inventory_history`."""

    file: str | None = setting(None, "The CSV, TSV or xlsx file of prices or sales.")
    holdout: str = setting("0.25", "The share of rows held out, or the first held-out date.")
    block: int = setting(14, "Rows in a bootstrap block; whole weeks for daily sales.", least=1)

    def check(self) -> None:
        super().check()
        if not self.file:
            raise InputError("This environment needs data. Set env.file to your CSV or xlsx file.")
        self.split()

    def split(self) -> float | datetime.date:
        """`holdout` as a share or a date."""
        try:
            if self.holdout.count("-") == 2:
                return datetime.date.fromisoformat(self.holdout)
            if 0 < float(self.holdout) < 1:
                return float(self.holdout)
        except ValueError:
            pass
        raise InputError(
            "env.holdout must be a share between 0 and 1 or a date like 2024-06-30, "
            f"not {self.holdout}."
        )


@dataclass
class PortfolioHistoryConfig(HistoryConfig, TradingConfig):
    """`portfolio_history`."""

    allow_jumps: bool = setting(False, "Train on prices that jump as if their unit changed.")


@dataclass
class InventoryHistoryConfig(HistoryConfig, SupplyChainConfig):
    """`inventory_history`."""


@dataclass
class ExternalConfig(EnvConfig):
    """`gym:ID`, and environments made in Python."""

    horizon: int | None = setting(
        None, "The longest episode; unset, the environment's time limit.", least=1, most=MAX_HORIZON
    )
    kwargs: dict[str, Any] = setting({}, "Arguments for `gymnasium.make` or your function.")
