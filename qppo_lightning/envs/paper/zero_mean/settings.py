"""The `env.*` settings of zero mean. Imports no torch."""

from dataclasses import dataclass

from qppo_lightning.config.environments import MAX_HORIZON, EnvConfig
from qppo_lightning.config.fields import setting
from qppo_lightning.errors import InputError


@dataclass
class ZeroMeanConfig(EnvConfig):
    """`zero_mean` and `zero_mean_hard`."""

    levels: list[float] = setting([1.0, 4.0, 9.0], "Half-widths of the uniform rewards.", least=0)
    horizon: int = setting(20, "Steps an episode.", least=1, most=MAX_HORIZON)

    def check(self) -> None:
        if len(self.levels) < 2:
            raise InputError("env.levels needs at least two levels to choose from.")
