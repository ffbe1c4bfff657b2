"""From settings to a LightningModule."""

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
from qppo_lightning.envs.protocols import DecidesByRule
from qppo_lightning.errors import InputError
from qppo_lightning.evaluation.baselines import UserRules, fit_baselines, user_rules
from qppo_lightning.long_steps import long_step
from qppo_lightning.risk import Objective
from qppo_lightning.runs.base_rule import Rules, beside, best_rule, choose_rule, with_code
from qppo_lightning.runs.initial_policy import initial_policy
from qppo_lightning.runs.memory import check_memory
from qppo_lightning.runs.ranks import is_rank_zero
from qppo_lightning.runtime import torch_threads
from qppo_lightning.seeding import isolate_rng, seed_globals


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
    fitted: Rules | None = None
    """The baselines, if `base_rule` needed them before the training."""


def build_module(job: Job) -> Algorithm:
    config, shown = job.config, job.config.shows_progress and is_rank_zero()
    with long_step("Preparing the environment", shown), contextlib.ExitStack() as on_failure:
        algorithm = config.algo_class or catalog.entry("algo", config.algo_name).load("class")
        simulator = make_simulator(config.env_name, config.env, job.env)
        on_failure.callback(simulator.close)
        check_memory(config, simulator)
        if config.policy.body == "lstm" and isinstance(simulator, DecidesByRule):
            raise InputError(
                f"policy.body=lstm does not suit env={config.env_name}: `qppo act` and a backtest "
                "take each decision afresh, so they could not keep the memory. Leave it out."
            )
        module: Algorithm = algorithm(simulator, config.algo, config, config.policy, job.objective)
        if config.init and job.checkpoint is None:
            module.start_from(initial_policy(config, simulator))
        if job.checkpoint is not None:
            module.load_state_dict(job.checkpoint["state_dict"])
        if config.base_rule:
            _give_rule(job, module, config.base_rule)
        on_failure.pop_all()
    module.hyperparameters["env"] = config.to_dict()["env"]
    return module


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
        policy.base_rule = base
    else:
        module.start_from_rule(base)
