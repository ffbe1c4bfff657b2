"""A simulator from whatever a user names or passes."""

import copy
import functools
import inspect
from collections.abc import Mapping
from typing import Any

import gymnasium

from qppo_lightning.config import catalog
from qppo_lightning.config.environments import DataConfig, EnvConfig, ExternalConfig
from qppo_lightning.config.load import load_config
from qppo_lightning.config.trust import import_named
from qppo_lightning.envs.adapters.copies import OLD_INTERFACE, make_registered
from qppo_lightning.envs.adapters.from_gymnasium import from_copies, from_vector
from qppo_lightning.envs.base import Simulator
from qppo_lightning.envs.checks import check_declarations
from qppo_lightning.errors import InputError


def make_simulator(
    name: str, config: EnvConfig, source: Any = None, table: Any = None
) -> Simulator:
    """The named environment, or the Python object `source`, under the given settings.

    A `table` stands in for reading the files of an environment on data.
    """
    entry = catalog.entry("env", name)
    if isinstance(config, DataConfig):
        table = table or entry.load("reader")(config)
        return entry.load("class")(config, table, range(table.first_held_out(config.split())))
    if not isinstance(config, ExternalConfig):
        return entry.load("class")(config)
    if source is None and name.startswith("python:"):
        raise InputError(
            f"This run's environment, {name}, was made in Python, and what is stored holds "
            "no code. Pass it again in Python, as in qppo.resume(RUN, env=make_env) or "
            "load_from_checkpoint(PATH, env=make_env)."
        )
    if source is None and name.startswith("gym:"):
        source = functools.partial(make_registered, name.removeprefix("gym:"), config.horizon)
    if source is None:
        source = import_named("env", name)
    return _adapt(source, config)


def as_simulator(env: Any, **settings: Any) -> Simulator:
    """A simulator from a name, a mapping or an object. `settings` are its `env.*` keys."""
    if isinstance(env, Simulator):
        return _with_horizon(env, settings.get("horizon"))
    if isinstance(env, Mapping):  # a `name` and its keys
        settings = {**env, **settings}
        env = settings.pop("name", None)
    name, source = name_and_source(env)
    return make_simulator(name, load_config({"env": {"name": name, **settings}}).env, source)


def name_and_source(env: Any) -> tuple[str, Any]:
    """The name under which a config records `env`, and the object if it is more than a name."""
    if isinstance(env, str):
        return env, None
    return f"python:{getattr(env, '__name__', type(env).__name__)}", env


def _adapt(source: Any, config: ExternalConfig) -> Simulator:
    from torchrl.envs import EnvBase  # takes a second, which the built-in environments are spared

    from qppo_lightning.envs.adapters.from_torchrl import TorchRLSimulator
    from qppo_lightning.envs.adapters.gym_in_torchrl import through_gymnasium

    if isinstance(source, gymnasium.Env):
        raise InputError(
            "Training needs many copies of the environment. Pass a function that makes one, "
            "as in env=lambda: gymnasium.make(ID)."
        )
    is_factory = callable(source) and not isinstance(source, EnvBase)
    env = _call(source, config.kwargs) if is_factory else source
    if isinstance(env, gymnasium.Env):
        return from_copies(env, [functools.partial(source, **config.kwargs)], config)
    if isinstance(env, gymnasium.vector.VectorEnv):
        return from_vector(env, config, owned=is_factory)
    if isinstance(env, EnvBase) and (plain := through_gymnasium(env, config, owned=is_factory)):
        return plain
    if config.workers > 1:
        raise InputError(
            "env.workers applies to Gymnasium environments. This one is batched already."
        )
    if isinstance(env, Simulator):
        return _with_horizon(env, config.horizon)
    if isinstance(env, EnvBase):
        return TorchRLSimulator(env, config.horizon, config.action_masks)
    if any(base.__module__.startswith("gym.") for base in type(env).__mro__):
        raise InputError(OLD_INTERFACE)
    raise InputError(
        "env must be a name, a Simulator, a function that makes a Gymnasium environment, or a "
        f"batched TorchRL environment, not {type(env).__name__}."
    )


def _call(make: Any, arguments: dict[str, Any]) -> Any:
    if inspect.isabstract(make):
        raise InputError(f"{make.__name__} must define {' and '.join(make.__abstractmethods__)}.")
    try:
        inspect.signature(make).bind(**arguments)
    except TypeError as error:
        raise InputError(f"env.kwargs do not fit the environment: {error}.") from None
    return make(**arguments)


def _with_horizon(simulator: Simulator, horizon: int | None) -> Simulator:
    if horizon is not None and horizon != getattr(simulator, "horizon", None):
        simulator = copy.copy(simulator)
        simulator.horizon = horizon
    check_declarations(simulator)
    return simulator
