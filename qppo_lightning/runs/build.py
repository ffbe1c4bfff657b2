"""From settings to a LightningModule."""

import contextlib
from dataclasses import dataclass, field
from typing import Any

from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger

from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.config import catalog
from qppo_lightning.config.run import RunConfig
from qppo_lightning.envs.adapters.factory import make_simulator
from qppo_lightning.evaluation.baselines import UserRules
from qppo_lightning.risk import Objective
from qppo_lightning.runs.initial_policy import initial_policy
from qppo_lightning.runs.memory import check_memory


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


def build_module(job: Job) -> Algorithm:
    config = job.config
    simulator = make_simulator(config.env_name, config.env, job.env)
    algorithm = catalog.entry("algo", config.algo_name).load("class")
    with contextlib.ExitStack() as on_failure:
        on_failure.callback(simulator.close)
        check_memory(config, simulator)
        module: Algorithm = algorithm(simulator, config.algo, config, config.policy, job.objective)
        if config.init and job.checkpoint is None:
            module.start_from(initial_policy(config, simulator))
        on_failure.pop_all()
    module.hyperparameters["env"] = config.to_dict()["env"]
    if job.checkpoint is not None:
        module.load_state_dict(job.checkpoint["state_dict"])
    return module
