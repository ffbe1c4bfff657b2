"""The settings of each entrant of `algo=auto`, from those of the run. Imports no torch."""

import dataclasses
from typing import Any

from qppo_lightning.config.load import load_config
from qppo_lightning.config.run import RunConfig

EXPLORATION = ("initial_std", "final_std")


def entrant_config(run: RunConfig, learner: str, leads: bool) -> RunConfig:
    """The learner's own defaults, under what the user set. One that `leads` hands over sooner."""
    settings = {**run.to_dict(), "policy": _chosen_network(run), "algo": learner}
    settings["objective"] = "quantile"  # the one that every algorithm takes
    usual = load_config(settings).algo
    keys = {key: own for key, own in run.algo.shared.items() if hasattr(usual, key)}
    config = load_config({**settings, "algo": {"name": learner, **keys}})
    if not config.algo.maximises_mean:
        config.objective = run.objective
    if leads:
        config.patience = max(run.patience // 2, 1)
    return config


def _chosen_network(run: RunConfig) -> dict[str, Any]:
    """The `policy.*` keys that differ from their defaults, or that an initial policy fixes."""
    problem = {key: run.to_dict()[key] for key in ("env", "preset")}
    usual = load_config({**problem, "algo": "auto"}).policy
    chosen = {
        key: value
        for key, value in dataclasses.asdict(run.policy).items()
        if value != getattr(usual, key) or (run.init and key not in EXPLORATION)
    }
    return {**chosen, "body": run.policy.body_class} if run.policy.body_class else chosen
