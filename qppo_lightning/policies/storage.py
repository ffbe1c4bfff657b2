"""A policy as one self-contained file."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import torch

from qppo_lightning.config.run import PolicyConfig
from qppo_lightning.envs import spaces
from qppo_lightning.errors import InputError
from qppo_lightning.io.files import DamagedFileError, read_tensors, write_tensors
from qppo_lightning.policies.base_rule import BaseRule
from qppo_lightning.policies.extractors import with_body
from qppo_lightning.policies.policy import Policy

POLICY_FILE, BEST_POLICY_FILE = "policy.pt", "best_policy.pt"
LAST_POLICY_FILE = "last_policy.pt"
RUN_POLICY_FILES = (POLICY_FILE, BEST_POLICY_FILE, LAST_POLICY_FILE)


def save_policy(
    policy: Policy, path: str | os.PathLike[str], state: dict[str, Any] | None = None
) -> None:
    """Write the policy, with the parameters in `state` if that is given."""
    content = {
        "observation_space": spaces.describe(policy.observation_space),
        "action_space": spaces.describe(policy.action_space),
        "action_kind": policy.action_kind,
        "discount": policy.discount,
        "masked": policy.masked,
        "observes_mask": policy.observes_mask,
        "base_rule": policy.base_rule and policy.base_rule.stored(),
        "config": dataclasses.asdict(policy.config),
        "state": {key: value.cpu() for key, value in (state or policy.state_dict()).items()},
    }
    write_tensors(Path(path), content)


def load_policy(
    path: str | os.PathLike[str],
    best: bool | None = None,
    *,
    body: type | str | None = None,
    trust_code: bool = False,
) -> Policy:
    """`qppo.load_policy`, but for the code of any rule that the policy corrects."""
    file = Path(path)
    if file.is_dir():
        has_last = best is False and (file / LAST_POLICY_FILE).exists()
        file /= BEST_POLICY_FILE if best else LAST_POLICY_FILE if has_last else POLICY_FILE
        if not file.exists():
            raise InputError(f"{file} does not exist. If the run is unfinished: qppo resume {path}")
    content = read_tensors(file)
    try:
        config = PolicyConfig(**content["config"])
        body = body or (config.body if trust_code else None)
        how = (
            f"policy.body={config.body} or trust_code=true to a command, or body=CLASS to "
            "load_policy()."
        )
        with torch.random.fork_rng(devices=[]):
            policy = Policy(
                spaces.rebuild(content["observation_space"]),
                spaces.rebuild(content["action_space"]),
                content["action_kind"],
                with_body(config, body, how),
            )
        policy.load_state_dict(content["state"])
        policy.masked, policy.observes_mask = content["masked"], content["observes_mask"]
        policy.discount = content["discount"]
        if rule := content["base_rule"]:
            policy.base_rule = BaseRule(rule["name"], rule["parameters"])
    except (KeyError, TypeError, RuntimeError) as error:
        if body is not None and isinstance(error, RuntimeError):
            cause = " ".join(str(error).split())
            raise InputError(f"The weights in {file} do not fit that body. {cause}") from None
        raise DamagedFileError(f"{file} is not a policy file ({error!r}).") from None
    return policy
