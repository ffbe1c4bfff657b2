"""Stored checkpoints and policy files.

A user's own Trainer writes no `format_version`, so these go by what a file holds.
"""

import re
from pathlib import Path

import yaml

from qppo_lightning.runs.migrations.settings import Content, earlier_values, without_retired

_RENAMED = ((r"^limiter\.further\.(\d+)", lambda m: f"lagrangian.terms.{int(m[1]) + 1}"),
            (r"^limiter", "lagrangian.terms.0"))  # fmt: skip
_VERSIONED = ("replenishment", "allocation")


def upgrade_policy(content: Content, source: Path) -> Content:
    defaults = {"masked": False, "observes_mask": False, "base_rule": None, "discount": None}
    if "discount" not in content and (config := source.with_name("config.yaml")).is_file():
        defaults["discount"] = yaml.safe_load(config.read_text("utf-8")).get("discount")
    return {**defaults, **content}


def upgrade(checkpoint: Content) -> Content:
    """A run that was in a phase for the mean goes on from that policy, for its objective."""
    extra = checkpoint["state_dict"].get("_extra_state", {})
    if "progress" not in extra or "validations" in extra:
        return checkpoint
    state = {_renamed(key): value for key, value in checkpoint["state_dict"].items()}
    stopping = extra.pop("budget", {})
    validation = checkpoint.get("callbacks", {}).pop("validation", {})
    if "finalists" not in validation:  # the one best policy, if any
        validation = {"finalists": [validation] if validation else [], "recent": []}
    validations = {
        "candidates": [{"shortfall": 0.0, **own} for own in validation["finalists"]],
        "recent": validation["recent"],
        **{key: stopping[key] for key in ("stalls", "best", "shortfall") if key in stopping},
    }
    defaults: Content = {
        "step_scale": 1.0,
        "fixed_length": True,
        "episode_length": None,
        "unseen": [],
    }
    state["_extra_state"] = {**defaults, "base_rule": None, **extra, "validations": validations}
    checkpoint.get("callbacks", {}).get("curves", {})["entrant"] = ""
    arguments = checkpoint.get("hyper_parameters", {})
    if "task" in arguments:
        arguments = _upgrade_arguments(arguments)
    return {**checkpoint, "state_dict": state, "hyper_parameters": arguments}


def _renamed(key: str) -> str:
    for pattern, new in _RENAMED:
        key = re.sub(pattern, new, key)
    return key


def _upgrade_arguments(arguments: Content) -> Content:
    env, algo = arguments["env"], arguments["config"]
    if env.get("name") in _VERSIONED:
        env = {"version": 0, **env}
    if env.get("name") == "replenishment":
        env = {"forecast": "smoothing", **env}
    today = without_retired({**arguments["task"], "env": env, "algo": algo})
    env, algo = today.pop("env"), today.pop("algo")
    if "gae_lambda" in algo:
        algo = {"bootstrap": earlier_values(["algo.bootstrap"])["algo.bootstrap"], **algo}
    return {**arguments, "env": env, "config": algo, "task": today}
