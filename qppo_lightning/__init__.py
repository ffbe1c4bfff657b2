"""Reinforcement learning that maximises a quantile of the return.

Importing the package registers the `qppo/...-v0` Gymnasium environments. Torch and Lightning
are imported when one of the names below is first used.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from qppo_lightning.envs.registration import register_gymnasium
from qppo_lightning.errors import InputError, QppoError, QppoWarning, RunError

if TYPE_CHECKING:
    from qppo_lightning.algorithms.ppo import PPO
    from qppo_lightning.algorithms.qpo import QPO
    from qppo_lightning.algorithms.qppo import QPPO
    from qppo_lightning.algorithms.qppo_gae import QPPOGAE
    from qppo_lightning.algorithms.reinforce import REINFORCE
    from qppo_lightning.algorithms.spsa import SPSA
    from qppo_lightning.config.algorithms import (
        GAEConfig,
        PolicyGradientConfig,
        QPOConfig,
        QPPOConfig,
        QPPOGAEConfig,
        SPSAConfig,
    )
    from qppo_lightning.config.run import PolicyConfig, Task
    from qppo_lightning.envs.base import Simulator, Step
    from qppo_lightning.envs.to_torchrl import make_env
    from qppo_lightning.experiments.api import Run, evaluate, make_module, resume, train
    from qppo_lightning.policies.policy import Policy
    from qppo_lightning.policies.storage import load_policy, save_policy
    from qppo_lightning.risk import CVaR, Distortion, MeanCVaR, Objective, Quantile

__version__ = "0.1.0"

__all__ = [
    "PPO",
    "QPO",
    "QPPO",
    "QPPOGAE",
    "REINFORCE",
    "SPSA",
    "CVaR",
    "Distortion",
    "GAEConfig",
    "InputError",
    "MeanCVaR",
    "Objective",
    "Policy",
    "PolicyConfig",
    "PolicyGradientConfig",
    "QPOConfig",
    "QPPOConfig",
    "QPPOGAEConfig",
    "QppoError",
    "QppoWarning",
    "Quantile",
    "Run",
    "RunError",
    "SPSAConfig",
    "Simulator",
    "Step",
    "Task",
    "evaluate",
    "load_policy",
    "make_env",
    "make_module",
    "resume",
    "save_policy",
    "train",
]  # fmt: skip

_HOMES = {
    "algorithms.ppo": "PPO",
    "algorithms.qpo": "QPO",
    "algorithms.qppo": "QPPO",
    "algorithms.qppo_gae": "QPPOGAE",
    "algorithms.reinforce": "REINFORCE",
    "algorithms.spsa": "SPSA",
    "config.algorithms": "PolicyGradientConfig GAEConfig "
    "QPOConfig QPPOConfig QPPOGAEConfig SPSAConfig",
    "config.run": "PolicyConfig Task",
    "envs.base": "Simulator Step",
    "envs.to_torchrl": "make_env",
    "experiments.api": "Run evaluate make_module resume train",
    "policies.policy": "Policy",
    "policies.storage": "load_policy save_policy",
    "risk": "CVaR Distortion MeanCVaR Objective Quantile",
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


register_gymnasium()
