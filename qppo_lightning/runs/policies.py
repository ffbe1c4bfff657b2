"""A stored policy, with the code that its file cannot hold."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qppo_lightning.config.catalog import is_external
from qppo_lightning.config.typed import convert
from qppo_lightning.envs.adapters.factory import make_simulator
from qppo_lightning.envs.rule import Rule, checked_rule
from qppo_lightning.errors import InputError, QppoWarning
from qppo_lightning.policies import storage
from qppo_lightning.policies.policy import Policy
from qppo_lightning.runs.base_rule import with_code
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.stored import stored_config


def load_policy(
    path: str | os.PathLike[str],
    best: bool | None = None,
    *,
    body: type | str | None = None,
    base_rule: Rule | Callable[[Any], Any] | None = None,
) -> Policy:
    """A policy file, or the policy that a run folder delivers.

    `best=True` asks for the best one in validation, and `best=False` for the last one.
    A file never imports code. So a policy with a body of your own needs that class as `body`, and
    one that corrects a rule of your own needs it as `base_rule`.
    """
    policy = storage.load_policy(path, best, body=body)
    if (base := policy.base_rule) is None:
        if base_rule is not None:
            raise InputError(f"The policy in {path} corrects no rule. Leave out base_rule.")
        return policy
    own, simulator = {}, None
    folder = RunFolder(path if Path(path).is_dir() else Path(path).parent)
    if base_rule is not None:
        spaces = (policy.observation_space, policy.action_space)
        own[base.name] = checked_rule(base.name, base_rule, *spaces)
    elif folder.config.is_file() and not is_external((config := stored_config(folder)).env_name):
        with warnings.catch_warnings(action="ignore", category=QppoWarning):  # about its data
            simulator = make_simulator(config.env_name, config.env)
    policy.base_rule = with_code(base, simulator, own)
    return policy


def pop_policy(folder: RunFolder, settings: dict[str, Any]) -> Policy:
    """The policy that a command's `best` and `policy.body` ask for. Both keys are taken out."""
    body = settings.pop("policy.body", None) or settings.pop("body", None)
    best = convert(settings.pop("best", None), bool | None, "best")
    return storage.load_policy(folder.path, best, body=convert(body, str | None, "policy.body"))
