"""`init=RUN`: a run that starts from another's delivered policy."""

import dataclasses
from pathlib import Path
from typing import Any

from qppo_lightning.config.environments import DataConfig
from qppo_lightning.config.run import AUTO, RunConfig
from qppo_lightning.envs.base import Simulator
from qppo_lightning.envs.spaces import ObservationEncoder, shape_of
from qppo_lightning.errors import InputError, warn
from qppo_lightning.io.files import read_json
from qppo_lightning.policies.heads import make_head
from qppo_lightning.policies.policy import Policy
from qppo_lightning.policies.storage import load_policy
from qppo_lightning.runs.entrants import EXPLORATION
from qppo_lightning.runs.folder import RunFolder, holder_of
from qppo_lightning.runs.identity import learning_settings
from qppo_lightning.runs.stored import stored_config


def adopt_network(config: RunConfig, given: dict[str, Any]) -> None:
    """Take the initial policy's `policy.*` settings but for exploration, and any rule it corrects.

    `given` are the nested settings that were typed.
    """
    policy = _load(config)
    rule = policy.base_rule.name if policy.base_rule else None
    if config.base_rule not in (None, AUTO, rule):
        raise InputError(
            f"init={config.init} corrects {rule or 'no rule'}, and its weights fit no other "
            "base_rule. Leave that out."
        )
    config.base_rule = rule
    if hasattr(config.env, "version") and "version" not in given.get("env", {}):
        folder = RunFolder((config.initial_policy_file or Path()).parent)
        trained = stored_config(folder).env if folder.config.is_file() else None
        version = getattr(trained, "version", config.env.version)
        config.env = dataclasses.replace(config.env, version=version)  # type: ignore[call-arg]
    for key, value in dataclasses.asdict(policy.config).items():
        if key in EXPLORATION or (key == "body" and policy.config.has_own_body):
            continue
        if key in given.get("policy", {}) and getattr(config.policy, key) != value:
            raise InputError(
                f"init={config.init} has policy.{key}={value}, and its weights fit no other. "
                f"Leave out policy.{key}."
            )
        setattr(config.policy, key, value)


def initial_policy(config: RunConfig, simulator: Simulator) -> Policy:
    """The policy that `init` names, if it fits the simulator."""
    policy = _load(config)
    observed, acted = simulator.observation_space, simulator.action_space
    head = make_head(acted, simulator.action_kind, policy.config)
    if (
        shape_of(observed) != shape_of(policy.observation_space)
        or ObservationEncoder(observed).features != policy.encoder.features
        or (type(head), head.outputs) != (type(policy.head), policy.head.outputs)
    ):
        raise InputError(
            f"init={config.init} was trained on another kind of environment. It observes "
            f"{policy.observation_space} and acts in {policy.action_space}, where this one has "
            f"{observed} and {acted}."
        )
    if acted != policy.action_space:
        warn(f"init={config.init} acted in {policy.action_space}. Its actions now span {acted}.")
    return policy


def refuse_seen_dates(config: RunConfig, simulator: Simulator) -> None:
    """The rows that a run holds out must all be later than those that trained its `init`."""
    ours = simulator.for_evaluation().describe().get("holdout") if config.init else None
    if not (isinstance(config.env, DataConfig) and ours) or ours["trained_rows"]:
        return
    home = holder_of(config.initial_policy_file or Path())
    if home and (folder := RunFolder(home)).results.exists():
        trained, theirs = stored_config(folder), read_json(folder.results).get("holdout")
        if not isinstance(trained.env, DataConfig) or _same_split(config, trained):
            return
        if theirs and (first := ours["first_date"]) and theirs["first_date"]:
            held_nothing_out = theirs.get("trained_rows")
            if first > theirs["last_date"] if held_nothing_out else first >= theirs["first_date"]:
                return
            raise InputError(
                f"init={config.init} trained on dates that this run holds out, from {first} on. "
                "Begin env.holdout after them, or leave out init."
            )
    raise InputError(
        f"Whether init={config.init} trained on the rows that this run holds out cannot be told. "
        "Give the folder of its finished run, and files with dates."
    )


def _same_split(*configs: RunConfig) -> bool:
    first, second = (learning_settings(config.to_dict()) for config in configs)
    return all(first[key] == second[key] for key in ("env.file", "env.holdout"))


def _load(config: RunConfig) -> Policy:
    if not (file := config.initial_policy_file) or not file.is_file():
        raise InputError(f"init={config.init} must be a finished run's folder, or a policy file.")
    own = config.policy.body_class or config.policy.body
    return load_policy(file, body=own if config.policy.has_own_body else None)
