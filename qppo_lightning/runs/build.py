"""From settings to the LightningModules of a run."""

import contextlib
import functools
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger

from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.config import catalog
from qppo_lightning.config.run import AUTO, RunConfig
from qppo_lightning.envs.adapters.factory import make_simulator
from qppo_lightning.envs.base import Simulator
from qppo_lightning.envs.protocols import DecidesByRule
from qppo_lightning.envs.seeding import isolate_rng, seed_globals
from qppo_lightning.errors import InputError, UnsuitedError, suggest
from qppo_lightning.evaluation.baselines import UserRules, fit_baselines, user_rules
from qppo_lightning.io.long_steps import long_step
from qppo_lightning.risk import Objective
from qppo_lightning.risk.objectives import make_objective
from qppo_lightning.runs.base_rule import Rules, beside, best_rule, choose_rule, with_code
from qppo_lightning.runs.entrants import entrant_config
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.initial_policy import initial_policy
from qppo_lightning.runs.memory import check_memory
from qppo_lightning.runs.process import torch_threads
from qppo_lightning.runs.race import Entrant, Race
from qppo_lightning.runs.ranks import is_rank_zero
from qppo_lightning.runs.stored_table import stored_simulator


@dataclass
class Job:
    """A run's settings, and the Python objects that settings cannot hold."""

    config: RunConfig
    env: Any = None
    objective: Objective | None = None
    checkpoint: dict[str, Any] | None = None
    rules: UserRules = field(default_factory=dict)
    callbacks: list[Callback] = field(default_factory=list)
    loggers: list[Logger] = field(default_factory=list)
    folder: RunFolder | None = None
    """The run that it resumes, whose forecast it keeps."""
    fitted: Rules | None = None
    """The baselines, if `base_rule` needed them before the training."""


def build_race(job: Job) -> Race:
    """The run's algorithm, or the entrants of `algo=auto`, all on one simulator."""
    config, shown = job.config, job.config.shows_progress and is_rank_zero()
    with long_step("Preparing the environment", shown), contextlib.ExitStack() as on_failure:
        simulator = (
            stored_simulator(job.folder, config, job.env)
            if job.folder
            else make_simulator(config.env_name, config.env, job.env)
        )
        on_failure.callback(simulator.close)
        if config.policy.body == "lstm" and isinstance(simulator, DecidesByRule):
            raise InputError(
                f"policy.body=lstm does not suit env={config.env_name}: `qppo act` and a backtest "
                "take each decision afresh, so they could not keep the memory. Leave it out."
            )
        if config.is_race:
            race = _enter(job, simulator)
        else:
            module = _make_module(config, simulator, job.objective)
            race = Race([Entrant(config.algo_name, module, module.budget)], module.budget)
        race.current.module.check_environment()
        for entrant in race.entrants:
            _prepare(job, entrant)
        if job.checkpoint:
            race.load_state_dict(job.checkpoint)
        on_failure.pop_all()
    return race


def _make_module(config: RunConfig, simulator: Simulator, objective: Objective | None) -> Algorithm:
    check_memory(config, simulator)
    algorithm = config.algo_class or catalog.entry("algo", config.algo_name).load("class")
    return algorithm(simulator, config.algo, config, config.policy, objective)


def _enter(job: Job, simulator: Simulator) -> Race:
    """Those that cannot serve the run stay out, and so does one that would repeat another."""
    run, entrants, stayed_out = job.config, list[Entrant](), dict[str, str]()
    objective = job.objective or make_objective(run.objective, run.alpha, run.mean_weight)
    budget = run.episodes or run.step_budget(simulator.horizon, simulator.step_budget)
    for name in run.algo.entrants:
        learners, chain = name.split("+"), list[Entrant]()
        try:
            for place, learner in enumerate(learners, 1):
                leads = place < len(learners)
                module = _make_module(entrant_config(run, learner, leads), simulator, objective)
                module.validations.judged_by = objective
                most = min(budget, module.config.useful_steps())
                if run.episodes:  # no patience ends it then
                    most = budget // len(learners) if leads else budget
                label, after = "+".join(learners[:place]), chain[-1] if chain else None
                chain.append(Entrant(label, module, max(int(most), 1), after))
        except UnsuitedError as error:
            stayed_out[name] = str(error)
        else:
            twin = next((own for own in entrants if _alike(own, chain[0])), None)
            if twin and chain[1:]:
                chain[1].after = twin
            entrants += chain[bool(twin) :]
    if not entrants:
        raise InputError(" ".join(["No entrant can serve this run.", *stayed_out.values()]))
    warned = {"ties"}  # that one entrant has no signal is no news in a race
    for entrant in entrants:
        entrant.module.collector.warned = warned
    known = {f"algo.{key}" for own in entrants for key in vars(own.module.config)}
    for key in sorted({f"algo.{key}" for key in run.algo.shared} - known):
        raise InputError(f"No entrant of this run takes {key}. {suggest(key, known)}")
    return Race(entrants, budget, stayed_out)


def _alike(*entrants: Entrant) -> bool:
    first, second = (
        (type(e.module), e.module.config, e.module.task.policy, e.after) for e in entrants
    )
    return first == second


def _prepare(job: Job, entrant: Entrant) -> None:
    """Its stored state, or its initial policy, and the rule that it corrects."""
    config, module = job.config, entrant.module
    if job.checkpoint:
        stored = (
            job.checkpoint["race"]["entrants"][entrant.name] if config.is_race else job.checkpoint
        )
        module.load_state_dict(stored["state_dict"])
    if config.init and not module.warmed_up:
        module.start_from(initial_policy(config, module.simulator))
    if config.base_rule:
        _give_rule(job, module, config.base_rule)
    module.hyperparameters["env"] = config.to_dict()["env"]


def fit_rules(job: Job, module: Algorithm, own: Rules) -> Rules:
    """The run's baselines. They are fitted once."""
    config = job.config
    if job.fitted is None:
        shown = config.shows_progress and is_rank_zero()
        with isolate_rng(), long_step("Tuning the baselines", shown) as report:
            seed_globals(config.seed)
            job.fitted = fit_baselines(module.simulator, config, module.objective, own, report)
    return beside(job.fitted, module.policy.base_rule, module.simulator)


def _give_rule(job: Job, module: Algorithm, name: str) -> None:
    """A resumed policy goes on correcting the very rule that it began with."""
    policy, simulator = module.policy, module.simulator
    policy.head.corrected(*torch.zeros(2, 1, policy.head.cells))  # choices are refused at once
    stored, policy.base_rule = policy.base_rule, None
    with torch_threads(job.config.threads):
        own = user_rules(simulator, job.config, job.rules)
        fit = functools.partial(fit_rules, job, module, own)
        if name == AUTO and not stored:
            # A rule of the user's own could not be stored, nor pass a gradient.
            built_in = {key: rule for key, rule in fit().items() if key not in own}
            with isolate_rng():
                name = best_rule(built_in or own, simulator, job.config, module.trained_for)
        base = with_code(stored or choose_rule(name, fit()), simulator, own, fit)
    if stored:
        policy.base_rule, module.starts_trained = base, True
    else:
        module.start_from_rule(base)
