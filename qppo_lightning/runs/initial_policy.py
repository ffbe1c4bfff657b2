"""`init=RUN`: a run that starts from another's delivered policy."""

import dataclasses
from collections.abc import Collection

from qppo_lightning.config.environments import DataConfig
from qppo_lightning.config.run import RunConfig
from qppo_lightning.envs.base import Simulator
from qppo_lightning.errors import InputError, warn
from qppo_lightning.policies.heads import make_head
from qppo_lightning.policies.policy import Policy
from qppo_lightning.policies.storage import load_policy
from qppo_lightning.spaces import ObservationEncoder, shape_of

_EXPLORATION = ("initial_std", "final_std")


def adopt_network(config: RunConfig, given: Collection[str]) -> None:
    """Take the initial policy's `policy.*` settings, but for exploration. `given` were typed."""
    policy = _load(config)
    if policy.base_rule:
        raise InputError(
            f"init={config.init} corrects the rule {policy.base_rule.name}, and is no policy "
            "without it. Use qppo resume to train it further."
        )
    for key, value in dataclasses.asdict(policy.config).items():
        if key in _EXPLORATION or (key == "body" and policy.config.has_own_body):
            continue
        if key in given and getattr(config.policy, key) != value:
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
    if isinstance(config.env, DataConfig):
        warn(f"The held-out figures hold only if init={config.init} never trained on those dates.")
    return policy


def _load(config: RunConfig) -> Policy:
    if not (file := config.initial_policy_file) or not file.is_file():
        raise InputError(f"init={config.init} must be a finished run's folder, or a policy file.")
    own = config.policy.body_class or config.policy.body
    return load_policy(file, body=own if config.policy.has_own_body else None)
