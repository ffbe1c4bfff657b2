"""The versions of what a run stores, and how an older file is read today."""

from collections.abc import Callable
from typing import Any

from qppo_lightning.errors import InputError

Content = dict[str, Any]

FORMAT_VERSION = 10
EARLIER_VALUES: Content = {
    "algo.mirror_market": False,
    "env.charge_on_sale": False,
    # Added in format 2
    "algo.bound_penalty": 0.0,
    "algo.final_smoothing": None,
    "algo.last_lengths": 5,
    "algo.tail_counts_draws": False,
    "algo.target_kl": None,
    "baselines": [],
    "env.infer_from_values": False,
    "env.keys": None,
    "env.observe_history": True,
    "env.quantity": None,
    "env.values": None,
    "evaluation.deliver": "last",
    "max_steps": None,
    "patience": 20,
    # Added in format 3
    "algo.soften_actions": False,
    "env.action_masks": False,
    "env.workers": 1,
    "limit.alpha": None,
    "limit.ceiling": None,
    "limit.floor": None,
    "limit.measure": "quantile",
    "limit.of": "return",
    # Added in format 4
    "env.adjust_splits": False,
    "env.dated_by": None,
    "env.empty_cells": None,
    "env.guess": True,
    "env.last_date": None,
    "env.periods_in": None,
    # Added in format 5
    "algo.batch_quantile": False,
    "algo.final_gae_lambda": None,
    "algo.gamma": 1.0,
    "algo.log_barrier": 0.0,
    "algo.mean_start": False,
    "algo.min_batches": None,
    "algo.quantile_floor": False,
    "algo.std_power": 1.0,
    "evaluation.step_share": None,
    "init": None,
    # Added in format 6
    "base_rule": None,
    "limits": [],
    # Added in format 7
    "env.assets": None,
    "env.fill_rate": None,
    "env.shelf_life": None,
    "env.turnover_penalty": 0.0,
    "env.version": 0,
    "env.waste_cost": None,
    # Added in format 8
    "algo.auto_group_size": 2,
    "algo.tail_std_power": 1.0,
    "compile": False,
    # Added in format 9
    "algo.min_tail_batches": None,
    "algo.min_trace_share": 0.0,
    "algo.scaler_power": 0.0,
    # Added in format 10
    "algo.bootstrap": True,
    "env.ignore": None,
    "env.tables": None,
    "env.where": None,
}
"""Settings that a stored file may lack, each with the value under which the run then behaved."""


def _from_format_1(content: Content) -> Content:
    """A checkpoint held one best policy, where it now holds a few candidates."""
    if "callbacks" in content:
        best = content["callbacks"]["validation"]
        content["callbacks"]["validation"] = {"finalists": [best] if best else [], "recent": []}
    return content


MIGRATIONS: dict[int, Callable[[Content], Content]] = {1: _from_format_1}
"""For a version, what turns its checkpoints and policy files into those of the next."""


def migrate_config(values: Content, version: int) -> None:
    """Bring a stored config's nested settings up to date, where a meaning has changed."""
    limit = values.get("limit")
    if (
        version < 4
        and values.get("env", {}).get("name") == "replenishment"
        and isinstance(limit, dict)
        and (limit.get("of"), limit.get("measure")) == ("fill_rate", "mean")
    ):
        limit["of"] = "window_fill_rate"  # it bounded the mean over windows, not over units


def stored_version(content: Content, source: object) -> int:
    """The version that wrote a file. One from a later release is refused."""
    version = str(content.get("format_version", FORMAT_VERSION))
    if not (version.isdecimal() and 1 <= int(version) <= FORMAT_VERSION):
        raise InputError(
            f"{source} has format version {version}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade qppo-lightning to open a newer file."
        )
    return int(version)


def migrate(content: Content, source: object) -> Content:
    """A checkpoint or a policy file of any released version, in today's form."""
    for version in range(stored_version(content, source), FORMAT_VERSION):
        content = MIGRATIONS.get(version, dict)(content)
    return content
