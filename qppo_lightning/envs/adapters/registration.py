"""The built-in environments in Gymnasium's registry. Imports no torch."""

import gymnasium

from qppo_lightning.config import catalog


def register_gymnasium() -> None:
    """An environment with several versions has an ID for each."""
    for name in catalog.names("env"):
        stem, _, latest = catalog.entry("env", name).get("gym_id").rpartition("-v")
        for version in range(int(latest) + 1):
            gymnasium.register(
                f"qppo/{stem}-v{version}",
                entry_point="qppo_lightning.envs.adapters.to_gymnasium:GymnasiumEnv",
                kwargs={"name": name, **({"version": version} if int(latest) else {})},
            )
