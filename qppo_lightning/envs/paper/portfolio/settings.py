"""The `env.*` settings of portfolios. Imports no torch."""

from dataclasses import dataclass

import numpy as np

from qppo_lightning.config.environments import MAX_HORIZON, READ_KEYS, EnvConfig
from qppo_lightning.config.fields import setting
from qppo_lightning.errors import InputError


@dataclass
class TradingConfig(EnvConfig):
    """Every portfolio."""

    act_keys = ("prices", "holdings", "holdings.*", *READ_KEYS)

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
