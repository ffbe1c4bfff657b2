"""The built-in environments in Gymnasium's registry. Imports no torch."""

import gymnasium

from qppo_lightning.config import catalog


def register_gymnasium() -> None:
    for name in catalog.names("env"):
        gymnasium.register(
            f"qppo/{catalog.entry('env', name).get('gym_id')}",
            entry_point="qppo_lightning.envs.adapters.to_gymnasium:GymnasiumEnv",
            kwargs={"name": name},
        )
