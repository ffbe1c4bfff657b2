"""The `env.*` settings of supply chains. Imports no torch."""

from dataclasses import dataclass
from typing import ClassVar

from qppo_lightning.config.environments import MAX_HORIZON, READ_KEYS, EnvConfig
from qppo_lightning.config.fields import Section, setting
from qppo_lightning.errors import InputError

MAX_UNITS = 10_000_000  # float32 counts whole units exactly up to 2^24


@dataclass
class DemandConfig(Section):
    """Simulated customer demand."""

    prefix: ClassVar[str] = "env.demand."

    kind: str = setting(
        "uniform", "The demand process.", choices=("uniform", "merton", "periodic", "poisson")
    )
    high: int = setting(20, "`uniform`: the largest demand.", least=0, most=MAX_UNITS)
    mean: float = setting(
        10.0, "`poisson`: the mean. `merton`: the first mean.", above=0, most=MAX_UNITS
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

    act_keys = ("sales", "stock", "open_orders", *READ_KEYS)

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
        None, "Free goods that arrive each period until the first order; same default.", least=0
    )
    max_order: int | None = setting(
        None, "The largest order; unset, 20 (from a file: sized to it).", least=1, most=MAX_UNITS
    )
    horizon: int = setting(50, "Periods an episode.", least=1, most=MAX_HORIZON)
    window: int | None = setting(
        None, "Past periods the policy sees; unset, the longest lead time.", least=1, most=1_000
    )
    charge_on_sale: bool = setting(
        False,
        "Charge the manufacturer's price when a unit is sold, so that goods left at the horizon "
        "are no loss. For a business that goes on.",
    )
    observe_history: bool = setting(
        True,
        "Also show the policy earlier stock, lost sales and deliveries, which `qppo act` can only "
        "estimate.",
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
