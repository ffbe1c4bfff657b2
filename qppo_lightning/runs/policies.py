"""A stored policy, with the code that its file cannot hold."""

import dataclasses
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qppo_lightning.config.catalog import is_external
from qppo_lightning.config.run import RunConfig
from qppo_lightning.config.trust import Trust
from qppo_lightning.config.typed import convert
from qppo_lightning.envs.base import Simulator
from qppo_lightning.envs.rule import Rule, checked_rule
from qppo_lightning.errors import InputError, QppoWarning
from qppo_lightning.evaluation.baselines import UserRules, user_rules
from qppo_lightning.io.files import read_json
from qppo_lightning.policies import storage
from qppo_lightning.policies.base_rule import BaseRule
from qppo_lightning.policies.policy import Policy
from qppo_lightning.runs.base_rule import with_code
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.limit_summary import clear_misses
from qppo_lightning.runs.stored import require_trust, stored_config
from qppo_lightning.runs.stored_table import stored_simulator


def load_policy(
    path: str | os.PathLike[str],
    best: bool | None = None,
    *,
    body: type | str | None = None,
    base_rule: Rule | Callable[[Any], Any] | None = None,
    trust_code: bool = False,
    ignore_limits: bool = False,
) -> Policy:
    """A policy file, or the policy that a run folder delivers.

    `best=True` asks for the best one in validation, and `best=False` for the last one.
    A policy with a body of your own needs that class as `body`, or `trust_code` to import it. One
    that corrects a rule of your own needs it as `base_rule`. A run that clearly missed a limit is
    refused, unless you `ignore_limits`.
    """
    policy = storage.load_policy(path, best, body=body, trust_code=trust_code)
    folder = RunFolder(path if Path(path).is_dir() else Path(path).parent)
    if not ignore_limits and (Path(path).is_dir() or Path(path).name in storage.RUN_POLICY_FILES):
        check_limits(folder)
    if (base := policy.base_rule) is None:
        if base_rule is not None:
            raise InputError(f"The policy in {path} corrects no rule. Leave out base_rule.")
        return policy
    own, simulator = {}, None
    if base_rule is not None:
        spaces = (policy.observation_space, policy.action_space)
        own[base.name] = checked_rule(base.name, base_rule, *spaces)
    elif folder.config.is_file() and not is_external((config := stored_config(folder)).env_name):
        with warnings.catch_warnings(action="ignore", category=QppoWarning):  # about its data
            simulator = stored_simulator(folder, config)
    policy.base_rule = with_code(base, simulator, own)
    return policy


def pop_policy(folder: RunFolder, settings: dict[str, Any], trust: Trust) -> Policy:
    """The policy that a command's `best` and `policy.body` ask for. Both keys are taken out."""
    body = settings.pop("policy.body", None) or settings.pop("body", None)
    best = convert(settings.pop("best", None), bool | None, "best")
    body = body if isinstance(body, type) else convert(body, str | None, "policy.body")
    return storage.load_policy(folder.path, best, body=body, trust_code=trust.everything)


def check_limits(folder: RunFolder, rule: str = "policy") -> None:
    """Refuse to hand out a run's policy, or one of its rules, if it clearly missed a limit."""
    results = read_json(folder.results) if folder.results.exists() else {}
    if misses := clear_misses(results if rule == "policy" else results["baselines"][rule]):
        who = "policy" if rule == "policy" else f"rule {rule}"
        raise InputError(
            f"The {who} of {folder.path} clearly missed its limit: {'; '.join(misses)}. Train "
            "again for longer or with a looser limit, or accept it with ignore_limits=true."
        )


def own_base_rule(
    folder: RunFolder,
    config: RunConfig,
    base: BaseRule,
    simulator: Simulator,
    given: UserRules,
    trust: Trust,
) -> dict[str, Rule]:
    """The user's rule that a stored policy corrects, by its name. It is empty for a built-in."""
    named = [
        name for name in config.baselines if name.partition(":")[2].partition("=")[0] == base.name
    ]
    config = dataclasses.replace(config, baselines=named)
    require_trust(folder, config, trust, "baselines")
    return user_rules(simulator, config, given)
