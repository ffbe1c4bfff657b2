"""Where the modules of earlier releases went, so that their imports go on working.

The algorithms' renamed methods are in `algorithms/compat.py`.
"""

import importlib.util
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "qppo_lightning."
_MOVED = {
    "algorithms.collecting": "algorithms.collector",
    "algorithms.limiting": "algorithms.lagrangian",
    "algorithms.stepwise": "algorithms.actor_critic",
    "baselines": "evaluation.baselines",
    "envs.allocation": "applications.allocation",
    "envs.allocation.dynamics": "applications.allocation.env",
    "envs.allocation.optimisers": "risk.portfolios",
    "envs.allocation.problem": "applications.allocation.env",
    "envs.allocation.rules": "applications.allocation.baselines",
    "envs.inventory": "envs.paper.inventory",
    "envs.inventory.problems": "envs.paper.inventory.simulated",
    "envs.portfolio": "envs.paper.portfolio",
    "envs.replenishment": "applications.replenishment",
    "envs.replenishment.dynamics": "applications.replenishment.env",
    "envs.replenishment.problem": "applications.replenishment.env",
    "envs.replenishment.rules": "applications.replenishment.baselines",
    "envs.timeline": "applications.historical",
    "envs.zero_mean": "envs.paper.zero_mean",
    "studies.backtest": "applications.backtest.run",
    "tracking.validation": "algorithms.validation",
}
"""A package's modules moved with it, unless they are listed."""
_RENAMED = {
    "Investing": "Allocation",
    "Limiter": "Lagrangian",
    "StepwiseAlgorithm": "ActorCritic",
    "Stocking": "Replenishment",
    "Timeline": "HistoricalEnv",
}


def forward(*modules: str) -> Callable[[str], Any]:
    """A module's `__getattr__` that looks a name up in these modules of the package."""

    def find(name: str) -> Any:
        for module in () if name.startswith("_") else modules:
            members = vars(importlib.import_module(_PACKAGE + module))
            if (new := _RENAMED.get(name, name)) in members:
                return members[new]
        raise AttributeError(name)

    return find


class _MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        old = name.removeprefix(_PACKAGE)
        package, _dot, module = old.rpartition(".")
        new = _MOVED.get(old) or (package in _MOVED and f"{_MOVED[package]}.{module}")
        if old == name or not new or not importlib.util.find_spec(_PACKAGE + new):
            return None
        return ModuleSpec(name, self, loader_state=new, is_package=True)

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        vars(module)["__getattr__"] = forward(module.__spec__.loader_state)


def install() -> None:
    sys.meta_path.append(_MovedModules())
