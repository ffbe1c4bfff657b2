"""Train, resume and evaluate: the functions behind the commands of the same names."""

import contextlib
import dataclasses
import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger

from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.config.load import load_config
from qppo_lightning.config.parse import check_keys, flatten, join_settings, merge, nest
from qppo_lightning.config.run import RunConfig
from qppo_lightning.config.typed import convert
from qppo_lightning.envs.adapters.factory import make_simulator, name_and_source
from qppo_lightning.envs.base import Simulator
from qppo_lightning.errors import InputError, QppoWarning, warn
from qppo_lightning.evaluation.baselines import IN_PYTHON, UserRules, fit_baselines, user_rules
from qppo_lightning.evaluation.final import evaluate_policy
from qppo_lightning.files import read_json
from qppo_lightning.policies.policy import Policy
from qppo_lightning.policies.storage import load_policy
from qppo_lightning.risk.objectives import Objective, make_objective
from qppo_lightning.runs import runner
from qppo_lightning.runs.advice import assumed_note, warn_if_sampling_wins
from qppo_lightning.runs.build import Job, build_module
from qppo_lightning.runs.devices import process_count, resolve_devices
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.identity import run_name
from qppo_lightning.runs.initial_policy import adopt_network
from qppo_lightning.runs.memory import check_memory
from qppo_lightning.runs.ranks import is_rank_zero
from qppo_lightning.runs.stored import EVALUATE_KEYS, RESUME_KEYS, store_config, stored_config
from qppo_lightning.runs.summary import Run
from qppo_lightning.runtime import quiet_libraries, torch_threads
from qppo_lightning.seeding import isolate_rng, seed_globals
from qppo_lightning.spaces import shape_of
from qppo_lightning.tracking.account import sweep_values
from qppo_lightning.tracking.checkpoints import latest_checkpoint
from qppo_lightning.tracking.progress import long_step

PathLike = str | os.PathLike[str]


def train(*words: dict[str, Any] | str, **settings: Any) -> Run:
    """Train, evaluate and write a run folder. The settings are those of `qppo train`.

    Dotted keys go in a dictionary, as in `train({"env.fee": 0}, algo="qppo")`, or in words
    as on the command line. `env` may be a `Simulator`, a function that makes a Gymnasium
    environment, or a batched TorchRL environment.
    `objective` may be an `Objective`. `baselines` may map names to rules of your own, each a
    `Rule` or a function from one observation to its action. `callbacks` and `logger` take
    Lightning's, as its Trainer does.

    A W&B run that is open is logged to. In a W&B sweep, its values go before these settings.
    """
    with quiet_libraries(is_rank_zero()):
        job = _make_job(words, settings, sweep_values())
        devices, module = resolve_devices(job.config.trainer), build_module(job)
        with contextlib.closing(module.simulator):
            return _start(job, module, devices)


def make_module(*words: dict[str, Any] | str, **settings: Any) -> Algorithm:
    """The LightningModule that `train` would fit, for a Trainer of your own."""
    return build_module(_make_job(words, settings))


def _start(job: Job, module: Algorithm, devices: dict[str, Any]) -> Run:
    """Everything that can be refused is checked before the folder is made."""
    config = job.config
    if not is_rank_zero():
        runner.run_worker(job, module, devices)
        return Run(Path(), config, {})
    if process_count(devices) > 1:
        config.trainer.update(devices=devices["devices"], num_nodes=devices["num_nodes"])
    rules = user_rules(module.simulator, config, job.rules)
    if config.assumed:
        warn(assumed_note(config))
    folder = RunFolder.create(config.out, run_name(config))
    folder.check_unused()
    with folder.locked():
        folder.check_unused()  # another process may have come and gone
        store_config(config, folder)
        runner.run_rank_zero(job, module, devices, folder, rules)
    return Run(folder.path, config, read_json(folder.results))


def resume(
    path: PathLike, *, env: Any = None, objective: Objective | None = None, **settings: Any
) -> Run:
    """Go on from the last checkpoint, to the old budget or to a larger `episodes`.

    An environment, objective, baselines, callbacks or loggers that were Python objects must
    be passed again.
    """
    given_rules, hooks = _pop_rules(settings), _pop_hooks(settings)
    check_keys("resume", flatten(settings), *RESUME_KEYS)
    folder, rank_zero = RunFolder.existing(path), is_rank_zero()
    with quiet_libraries(rank_zero), contextlib.ExitStack() as stack:
        if rank_zero:
            stack.enter_context(folder.locked())
        old, config = stored_config(folder), stored_config(folder, settings)
        if (config.episodes or math.inf) < (old.episodes or 0):
            raise InputError(f"episodes cannot be lowered: the run's budget is {old.episodes:,}.")
        objective, checkpoint = _objective(config, objective), latest_checkpoint(folder.checkpoints)
        job = Job(config, env, objective, checkpoint, **hooks)
        devices, module = resolve_devices(config.trainer), build_module(job)
        stack.callback(module.simulator.close)
        if not rank_zero:
            runner.run_worker(job, module, devices)
            return Run(Path(), config, {})
        if job.checkpoint and job.checkpoint["world_size"] != process_count(devices):
            warn("The number of processes has changed, so other episodes will be drawn.")
        if module.progress_fraction < 1 or not folder.results.exists():
            rules = user_rules(module.simulator, config, given_rules)
            if folder.results.exists():
                folder.results.replace(folder.path / "previous_results.json")
            store_config(config, folder)
            runner.run_rank_zero(job, module, devices, folder, rules)
    return Run(folder.path, config, read_json(folder.results))


def evaluate(
    path: PathLike, *, env: Any = None, objective: Objective | None = None, **settings: Any
) -> dict[str, Any]:
    """A run's policy on fresh episodes. The settings are those of `qppo evaluate`.

    Under changed `env.*` keys, the baselines stay as fitted for training, like the policy.
    """
    if isinstance(env, Mapping):
        settings["env"], env = env, None
    given_rules = _pop_rules(settings)
    settings = flatten(settings)
    check_keys("evaluate", settings, *EVALUATE_KEYS)
    folder = RunFolder.existing(path)
    best = convert(settings.pop("best", None), bool | None, "best")
    if "episodes" in settings:
        settings["evaluation.episodes"] = settings.pop("episodes")
    with quiet_libraries(), contextlib.ExitStack() as stack:
        trained, config = stored_config(folder), stored_config(folder, settings, training=False)
        stack.enter_context(torch_threads(config.threads))
        stack.enter_context(isolate_rng())
        policy = load_policy(folder.path, best)
        same = config.env == trained.env
        if not same:  # a stress test warns of the rows that it does test
            warnings.filterwarnings("ignore", "The held-out", QppoWarning)
        original = make_simulator(trained.env_name, trained.env, env)
        changed = original if same else make_simulator(config.env_name, config.env, env)
        for simulator in {original, changed}:
            stack.callback(simulator.close)
        tested = original.for_evaluation() if same else changed.for_stress_test(original)
        _check_fit(policy, tested)
        check_memory(config, changed)
        objective = _objective(config, objective)
        seed_globals(trained.seed)
        own = user_rules(original, config, given_rules)
        fitting = dataclasses.replace(config, seed=trained.seed)
        shown = config.trainer.get("enable_progress_bar", True)
        with long_step("Tuning the baselines", shown) as report:
            rules = fit_baselines(original, fitting, objective, own, report)
        with long_step("Evaluating", shown):
            results = evaluate_policy(tested, policy, rules, config, objective).results
        warn_if_sampling_wins(results)
        return results


def _make_job(
    words: tuple[dict[str, Any] | str, ...],
    settings: dict[str, Any],
    swept: dict[str, Any] | None = None,
) -> Job:
    values = join_settings(words, settings)
    source = objective = None
    if "env" in values and not isinstance(values["env"], Mapping):
        values["env"], source = name_and_source(values["env"])
    if isinstance(values.get("objective"), Objective):
        objective = values["objective"]
        values["objective"] = IN_PYTHON + type(objective).__name__
        values.setdefault("alpha", objective.alpha)
    if rules := _pop_rules(values):
        values["baselines"] = [IN_PYTHON + name for name in rules]
    hooks = _pop_hooks(values)
    config = load_config(given := merge(nest(values), nest(swept or {})))
    if config.init:
        adopt_network(config, given.get("policy", {}))
    return Job(config, source, objective, rules=rules, **hooks)


def _pop_hooks(settings: dict[str, Any]) -> dict[str, Any]:
    """Take out Lightning's callbacks and loggers, each given alone or in a list."""
    hooks: dict[str, Any] = {"callbacks": [], "loggers": []}
    for key, name, kind in (
        ("callbacks", "callbacks", Callback),
        ("logger", "loggers", Logger),
        ("loggers", "loggers", Logger),
    ):
        given = settings.pop(key, None) or []
        hooks[name] += given if isinstance(given, list | tuple) else [given]
        if not all(isinstance(hook, kind) for hook in hooks[name]):
            raise InputError(f"{key} takes lightning.pytorch {kind.__name__} objects, in Python.")
    return hooks


def _pop_rules(settings: dict[str, Any]) -> UserRules:
    """Take out `baselines` if it holds Python objects, which no config can."""
    return settings.pop("baselines") if isinstance(settings.get("baselines"), Mapping) else {}


def _objective(config: RunConfig, given: Objective | None) -> Objective:
    if given is None and config.objective.startswith(IN_PYTHON):
        raise InputError(
            f"This run's objective, {config.objective}, was made in Python, and a run folder "
            "holds no code. Pass it again in Python, as in qppo.resume(RUN, objective=...)."
        )
    return given or make_objective(config.objective, config.alpha, config.mean_weight)


def _check_fit(policy: Policy, simulator: Simulator) -> None:
    for name in ("observation_space", "action_space"):
        trained, now = (shape_of(getattr(owner, name)) for owner in (policy, simulator))
        if trained != now:
            raise InputError(
                f"These env.* keys change the {name.replace('_', ' ')} from shape {trained} to "
                f"{now}, which the policy cannot serve. Train a new policy for them."
            )
