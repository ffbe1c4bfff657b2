"""Train, resume and evaluate: the functions behind the commands of the same names."""

import contextlib
import math
import os
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger

from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.config.load import load_config
from qppo_lightning.config.parse import check_keys, flatten, join_settings, merge, nest
from qppo_lightning.config.trust import note_own_run
from qppo_lightning.envs.adapters.factory import name_and_source
from qppo_lightning.errors import InputError, warn
from qppo_lightning.evaluation.baselines import IN_PYTHON, user_rules
from qppo_lightning.evaluation.final import evaluate_policy
from qppo_lightning.io.files import read_json
from qppo_lightning.policies.storage import POLICY_FILE, RUN_POLICY_FILES
from qppo_lightning.risk.objectives import Objective
from qppo_lightning.runs import runner
from qppo_lightning.runs.advice import require_terms, warn_if_sampling_wins
from qppo_lightning.runs.build import Job, build_race
from qppo_lightning.runs.devices import process_count, resolve_devices
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.identity import run_name
from qppo_lightning.runs.initial_policy import adopt_network, refuse_seen_dates
from qppo_lightning.runs.process import quiet_libraries
from qppo_lightning.runs.race import Race
from qppo_lightning.runs.ranks import is_rank_zero
from qppo_lightning.runs.stored import (
    BUDGET_KEYS,
    EVALUATE_KEYS,
    RESUME_KEYS,
    names_to_settings,
    pop_rules,
    resumed_config,
    store_config,
    stored_config,
)
from qppo_lightning.runs.summary import Run
from qppo_lightning.runs.trained import objective_of, open_trained
from qppo_lightning.tracking.account import sweep_values
from qppo_lightning.tracking.checkpoints import latest_checkpoint

PathLike = str | os.PathLike[str]


def train(*words: dict[str, Any] | str, **settings: Any) -> Run:
    """Train, evaluate and write a run folder. The settings are those of `qppo train`.

    Dotted keys go in a dictionary, as in `train({"env.fee": 0}, algo="qppo")`, or in words
    as on the command line. `env` may be a `Simulator`, a function that makes a Gymnasium
    environment, or a batched TorchRL environment. `algo` and `policy.body` may be classes.
    `objective` may be an `Objective`. `baselines` may map names to what to compare with: a
    `Rule`, a function from one observation to its action, a loaded policy or a run folder.
    `callbacks` and `logger` take
    Lightning's, as its Trainer does.

    A W&B run that is open is logged to. In a W&B sweep, its values go before these settings.
    """
    with quiet_libraries(is_rank_zero()):
        job = _make_job(words, settings, sweep_values())
        devices = resolve_devices(job.config.trainer, job.config.policy.body)
        race = build_race(job)
        with contextlib.closing(race.current.module.simulator):
            return _start(job, race, devices)


def make_module(*words: dict[str, Any] | str, **settings: Any) -> Algorithm:
    """The LightningModule that `train` would fit, for a Trainer of your own.

    Where `train` would hold a race, it is `qppo_gae`, unless `algo` names another learner.
    """
    values = join_settings(words, settings)
    if (job := _make_job((), values)).config.is_race:
        named = nest({key: own for key, own in values.items() if key in ("algo", "algo.name")})
        if "name" in named.get("algo", {}):
            raise InputError(
                "algo=auto is a race of several modules, which qppo.train holds. Name one learner, "
                "such as algo='qppo_gae'."
            )
        job = _make_job((), {**values, "algo.name": "qppo_gae"})
    return build_race(job).current.module


def _start(job: Job, race: Race, devices: dict[str, Any]) -> Run:
    """Everything that can be refused is checked before the folder is made."""
    config, module = job.config, race.current.module
    if not is_rank_zero():
        runner.run_worker(job, race, devices)
        return Run(Path(), config, {})
    if process_count(devices) > 1:
        config.trainer.update(devices=devices["devices"], num_nodes=devices["num_nodes"])
    rules = user_rules(module.simulator, config, job.rules)
    refuse_seen_dates(config, module.simulator)
    require_terms(config, module.simulator)
    folder = RunFolder.create(config.out, run_name(config))
    folder.check_unused()
    with folder.locked():
        folder.check_unused()  # another process may have come and gone
        store_config(config, folder)
        note_own_run(folder.path, flatten(config.to_dict()))
        runner.run_rank_zero(job, race, devices, folder, rules)
    return Run(folder.path, config, read_json(folder.results))


def resume(
    path: PathLike, *, env: Any = None, objective: Objective | str | None = None, **settings: Any
) -> Run:
    """Go on from the last checkpoint, to the old budget or to a larger `episodes`.

    An environment, objective, baselines, callbacks or loggers that were Python objects must
    be passed again, and so must an `algo` or a `body` that cannot be imported. Modules that the
    run names need `trust_code=True`, unless this program trained it.
    """
    env, own_objective = names_to_settings(settings, env, objective)
    given_rules, hooks = pop_rules(settings), _pop_hooks(settings)
    check_keys("resume", settings := flatten(settings), *RESUME_KEYS)
    folder, rank_zero = RunFolder.existing(path), is_rank_zero()
    with quiet_libraries(rank_zero), contextlib.ExitStack() as stack:
        if rank_zero:
            stack.enter_context(folder.locked())
        old, config = stored_config(folder), resumed_config(folder, settings)
        checkpoint = latest_checkpoint(folder.checkpoints)
        budget = {key: settings[key] for key in BUDGET_KEYS if key in settings}
        if folder.results.exists() and stored_config(folder, budget) == old:
            return Run(folder.path, old, read_json(folder.results) if rank_zero else {})
        if (config.episodes or math.inf) < (old.episodes or 0):
            raise InputError(f"episodes cannot be lowered: the run's budget is {old.episodes:,}.")
        if checkpoint is None:
            _refuse_to_replace(folder)
        own_objective = objective_of(config, own_objective)
        job = Job(config, env, own_objective, checkpoint, given_rules, folder=folder, **hooks)
        devices, race = resolve_devices(config.trainer, config.policy.body), build_race(job)
        simulator = stack.enter_context(contextlib.closing(race.current.module.simulator))
        if not rank_zero:
            runner.run_worker(job, race, devices)
            return Run(Path(), config, {})
        if job.checkpoint and job.checkpoint["world_size"] != process_count(devices):
            warn("The number of processes has changed, so other episodes will be drawn.")
        if not (race.is_over and folder.results.exists()):
            rules = user_rules(simulator, config, given_rules)
            if folder.results.exists():
                folder.keep(folder.results.name, *RUN_POLICY_FILES)
                folder.results.replace(folder.path / "previous_results.json")
            store_config(config, folder)
            runner.run_rank_zero(job, race, devices, folder, rules)
    return Run(folder.path, config, read_json(folder.results))


def _refuse_to_replace(folder: RunFolder) -> None:
    """With no checkpoint, training would start again, over whatever the run has delivered."""
    if folder.results.exists() or (folder.path / POLICY_FILE).exists():
        start = shlex.join([f"config={folder.config}", f"init={folder.path}"])
        raise InputError(
            f"{folder.path} has no checkpoint to go on from, and training anew would replace its "
            f"policy. Start another run from that policy: qppo train {start}"
        )


def evaluate(
    path: PathLike, *, env: Any = None, objective: Objective | str | None = None, **settings: Any
) -> dict[str, Any]:
    """A run's policy on fresh episodes. The settings are those of `qppo evaluate`.

    Under changed `env.*` keys, the baselines stay as fitted for training, like the policy.
    """
    env, own_objective = names_to_settings(settings, env, objective)
    given_rules = pop_rules(settings)
    settings = flatten(settings)
    check_keys("evaluate", settings, *EVALUATE_KEYS)
    if "episodes" in settings:
        settings["evaluation.episodes"] = settings.pop("episodes")
    folder, given = RunFolder.existing(path), (env, own_objective, given_rules)
    with open_trained("Evaluating", folder, settings, *given, judged=True) as run:
        own_objective = objective_of(run.config, own_objective)
        rules = run.baselines(own_objective, given_rules)
        results = evaluate_policy(run.tested, run.policy, rules, run.config, own_objective).results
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
    if rules := pop_rules(values):
        values.setdefault("baselines", [IN_PYTHON + name for name in rules])
    hooks = _pop_hooks(values)
    config = load_config(given := merge(nest(values), nest(swept or {})))
    if config.init:
        adopt_network(config, given)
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
