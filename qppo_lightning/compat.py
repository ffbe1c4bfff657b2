"""Where the modules of earlier releases went, so that their imports go on working.

The algorithms' renamed methods are in `algorithms/compat.py`.
"""

import importlib
import pkgutil
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "qppo_lightning."
_FIELD = "decision dynamics rules settings"
# An earlier package, those of its modules that moved, and where to look for their names
_MOVES = (
    ("", "baselines", "evaluation"),
    ("algorithms.", "collecting limiting recipe stepwise", "algorithms"),
    ("data.", "cells date_columns dates delimited demand flags keys numbers quotes", "data"),
    ("data.", "sales_keys series sideways vocabulary workbooks", "data"),
    ("envs.", "allocation inventory portfolio replenishment zero_mean", ""),
    ("envs.", "history smoothing timeline", "data.holdout envs.resampling applications"),
    ("envs.allocation.", f"{_FIELD} market problem review", "applications.allocation"),
    ("envs.allocation.", "optimisers", "risk.portfolios"),
    ("envs.inventory.", f"{_FIELD} demand forecast_rules history problems", "envs.paper.inventory"),
    ("envs.portfolio.", f"{_FIELD} history observation", "envs.paper.portfolio"),
    ("envs.replenishment.", f"{_FIELD} problem shop stock", "applications.replenishment"),
    ("envs.replenishment.", "outlook review seasons", "applications.replenishment"),
    ("envs.zero_mean.", "dynamics settings", "envs.paper.zero_mean"),
    ("figures.", "timelines", "figures.time_series"),
    ("studies.", "backtest backtest_report walk", "applications.backtest"),
    ("tracking.", "validation", "algorithms.validation"),
)
_MOVED = {_PACKAGE + old + name: new for old, names, new in _MOVES for name in names.split()}
_RENAMED = {
    **{"Investing": "Allocation", "Stocking": "Replenishment", "Timeline": "HistoricalEnv"},
    **{"Outlook": "DemandForecast", "Seasons": "Seasonality", "Review": "BacktestReport"},
    **{"Limiter": "Lagrangian", "StepwiseAlgorithm": "ActorCritic"},
    **{"fading_sum": "ewm_sum", "fading_mean": "ewma", "timeline_figure": "time_series_figure"},
}


def forward(*places: str) -> Callable[[str], Any]:
    """A module's `__getattr__` that looks for a name in these modules and packages of ours."""

    def find(name: str) -> Any:
        for place in () if name.startswith("_") else places:
            top = importlib.import_module(_PACKAGE + place)
            inside = pkgutil.walk_packages(vars(top).get("__path__", []), f"{top.__name__}.")
            for module in (top, *(importlib.import_module(info.name) for info in inside)):
                found = vars(module).get(_RENAMED.get(name, name))
                if found is not None and not isinstance(found, ModuleType):
                    return found
        raise AttributeError(name)

    return find


class _MovedModules(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = forward(*_MOVED[module.__name__].split())


def install() -> None:
    sys.meta_path.append(_MovedModules())
