"""The results of many runs as data: a row for each run, or for each set of seeds."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qppo_lightning.errors import InputError, warn
from qppo_lightning.studies import seeds
from qppo_lightning.studies.collection import Group, collect, labels, problem_of

MEASURES = ("quantile", "cvar", "mean")
_NAMED = ("algo", "env", "alpha")


def load_results(*folders: str | os.PathLike[str]) -> pd.DataFrame:
    """A row for each finished run under the folders.

    The columns are `algo`, `env`, `alpha`, `seed` and the settings that vary. Then come `quantile`,
    `cvar` and `mean`, each with `_low` and `_high` for its 95% interval, infinite where unbounded.
    """
    groups = finished_groups([Path(folder).expanduser() for folder in folders])
    varying = _varying([group.changes() for group in groups], groups)
    rows = []
    for group in groups:
        for run in group.runs:
            row = {**{key: run.settings[key] for key in _NAMED}, "seed": run.seed}
            row |= {key: _hashable(run.settings.get(key)) for key in varying}
            for key in MEASURES:
                row |= {key: run.results[key], **_interval(run.results, key)}
            found = run.results.get("comparison", {})
            row |= {key: found.get(key) for key in ("baseline", "difference", "verdict")}
            row |= {
                key: run.results.get(key)
                for key in ("objective_value", "train_steps", "train_seconds")
            }
            rows.append({**row, "path": str(run.path)})
    return pd.DataFrame(rows).sort_values(["env", "algo", "alpha", "seed"], ignore_index=True)


def finished_groups(folders: Sequence[Path]) -> list[Group]:
    groups, left_out = collect(folders)
    for path, reason in left_out.items():
        warn(f"{path} is left out. {reason}")
    if not groups:
        raise InputError(f"There are no finished runs under {', '.join(map(str, folders))}.")
    return sorted(groups, key=lambda own: [own.settings[key] for key in ("env", "alpha", "algo")])


def seed_table(groups: Sequence[Group]) -> pd.DataFrame:
    """A row for each set of seeds, with the best baseline of its problem and alpha below.

    A `_margin` is half of a 95% Student interval across seeds. `iqm` is that of the objective.
    """
    rows = []
    for problem in dict.fromkeys(repr(problem_of(group.settings)) for group in groups):
        own = [group for group in groups if repr(problem_of(group.settings)) == problem]
        changes = own[0].changes() | {"env.file": own[0].settings.get("env.file")}
        telling = (f"{k}={v}" for k, v in problem_of(changes).items() if v is not None)
        env = " ".join([own[0].settings["env"], *telling])
        for label, group in zip(labels(own), own, strict=True):
            place = {"env": env, "alpha": group.settings["alpha"]}
            rival = best_baseline(group)
            rows.append({**place, "policy": label, **across_seeds(group), **against(group, rival)})
            if rival:
                rows.append({**place, "policy": rival, **across_seeds(group, "baselines", rival)})
    return pd.DataFrame(rows).drop_duplicates(ignore_index=True)


def across_seeds(group: Group, *where: str) -> dict[str, Any]:
    figures: dict[str, Any] = {"objective": objective_of(group), "seeds": len(group.runs)}
    for key in MEASURES:
        figures[key], figures[f"{key}_margin"] = seeds.mean_and_margin(group.figure(*where, key))
    values = _objective_values(group, *where)
    low, high = seeds.iqm_interval(values) or (None, None)
    return {
        **figures,
        "iqm": float(seeds.interquartile_mean(values)),
        "iqm_low": low,
        "iqm_high": high,
    }


def against(group: Group, rule: str | None) -> dict[str, Any]:
    """The share of seeds that beat the rule. Each met it on its own episodes."""
    if rule is None:
        return {}
    lead = _objective_values(group) - _objective_values(group, "baselines", rule)
    return {
        "baseline": rule,
        "probability_of_improvement": seeds.probability_of_improvement(lead, np.zeros(1)),
    }


def best_baseline(group: Group) -> str | None:
    """Among the rules that every seed has, by their mean on the objective."""
    first, *others = (run.results["baselines"] for run in group.runs)
    shared = [rule for rule in first if all(rule in other for other in others)]
    return max(
        shared, key=lambda rule: _objective_values(group, "baselines", rule).mean(), default=None
    )


def objective_of(group: Group) -> str:
    return str(group.runs[0].results.get("objective", "quantile"))


def _objective_values(group: Group, *where: str) -> np.ndarray:
    return np.array([own.get("objective_value", own["quantile"]) for own in group.figure(*where)])


def _varying(changes: list[dict[str, Any]], groups: list[Group]) -> list[str]:
    """The settings that someone set, and that differ. Not those that follow from the algorithm."""
    keys = dict.fromkeys(key for own in changes for key in [*own, "env.file"])
    return [key for key in keys if len({repr(group.settings.get(key)) for group in groups}) > 1]


def _interval(results: dict[str, Any], key: str) -> dict[str, float]:
    low, high = results.get(f"{key}_ci", (np.nan, np.nan))
    open_ends = results.get(f"{key}_ci_unbounded", ())
    return {
        f"{key}_low": -np.inf if "lower" in open_ends else low,
        f"{key}_high": np.inf if "upper" in open_ends else high,
    }


def _hashable(value: Any) -> Any:
    return str(value) if isinstance(value, list) else value
