"""The learning targets: the delivered policy's objective, as the median of three seeds."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from benchmarks import exact
from qppo_lightning import load_policy
from qppo_lightning.envs.adapters.factory import make_simulator
from qppo_lightning.envs.seeding import Stream
from qppo_lightning.evaluation.episodes import play
from qppo_lightning.io.files import read_json
from qppo_lightning.risk.objectives import make_objective
from qppo_lightning.rollouts.actors import greedy_actor
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.stored import stored_config

EPISODES = 100_000
TARGETS = {
    "zero_mean": {"qppo": -1.62, "qppo_gae": -1.62},
    "zero_mean_hard": {"qppo": -0.163, "qppo_gae": -0.163},
    "portfolio3": {"qppo": 7.78, "qppo_gae": 7.78, "pathwise": 7.78},
    "portfolio5": {"qppo": -1.50, "qppo_gae": -1.52, "pathwise": -1.50},
    "inventory_uniform": {"qppo": 114, "qppo_gae": 114.5, "pathwise": 115},
    "inventory_merton": {"qppo": 162, "qppo_gae": 164},
    "inventory_periodic": {"qppo": 166, "qppo_gae": 180},
    "inventory_multi": {"qppo": 870, "qppo_gae": 885, "pathwise": 880},
}


class Problem(NamedTuple):
    """A Gymnasium problem. A policy is measured exactly on its `model`, or else on `episodes`."""

    env_id: str
    objective: str
    alpha: float
    best_known: float | None
    target: float | None
    episodes: int = EPISODES
    algorithms: tuple[str, ...] = ("auto",)
    """Those that must reach the target."""
    keys: tuple[str, ...] = ()
    model: Callable[[], exact.Model] | None = None
    seeds: int = 3

    def words(self, algo: str) -> list[str]:
        """The keys that state the problem. All others keep their defaults."""
        objective = [] if algo == "ppo" else [f"objective={self.objective}"]
        task = [*objective, f"alpha={self.alpha}", *self.keys]
        return [f"algo={algo}", f"env=gym:{self.env_id}", *task]

    def value(self, run: Path) -> float:
        """The problem's objective for a run's policy, whatever that trained for."""
        if self.model is None:
            return measured(run, self.episodes, self.objective)
        discount = stored_config(RunFolder(run)).discount
        policy = load_policy(run)
        return exact.exact_cvar(self.model(), policy.predict, discount, self.alpha, policy.extras)


def _table(env_id: str, alpha: float, best: float, target: float | None, *keys: str) -> Problem:
    model = functools.partial(exact.toy_text, env_id)
    return Problem(env_id, "cvar", alpha, best, target, keys=keys, model=model)


_OURS, _CLIFF = "examples.problems:", "CliffWalkingSlippery-v1"
_LAKE = ("FrozenLake8x8-v1", 0.25)
_MAZE = Problem(f"{_OURS}SlipperyMaze-v0", "cvar", 0.1, -4.294, -4.4, model=exact.slippery_maze)
_MILLION = ("max_steps=1000000",)
PROBLEMS = {
    "Taxi": _table("Taxi-v4", 0.1, 1.971, 1.7, "discount=0.99", "env.action_masks=false"),
    "Frozen lake": _table(*_LAKE, 0.117, 0.115, "discount=0.99"),
    "Frozen lake, with the time": _table(
        *_LAKE, 0.134, 0.125, "discount=0.99", "policy.observe=[time]"
    ),
    "Slippery maze": _MAZE._replace(keys=("max_steps=500000",)),
    "Deductible": Problem(
        f"{_OURS}Deductible-v0", "cvar", 0.001, -71.82, -74, model=exact.deductible
    ),
    "Hopper": Problem("Hopper-v5", "quantile", 0.1, None, 3_380, 200, keys=_MILLION, seeds=2),
    "Newsvendor": Problem(
        f"{_OURS}Newsvendor-v0", "quantile", 0.05, 43.94, 41, algorithms=("auto", "qppo")
    ),
    "Betting": Problem(f"{_OURS}Betting-v0", "cvar", 0.2, 6.89, 6.2),
    "Guarded maze": Problem(f"{_OURS}GuardedMaze-v0", "cvar", 0.2, -4, -4, 2_000),
    "Hedging": Problem(f"{_OURS}Hedging-v0", "cvar", 0.05, -1.32, -1.50, 50_000),
    "Lunar lander": Problem("LunarLander-v3", "quantile", 0.1, None, 230, 1_000),
    "Double pendulum": Problem(
        "InvertedDoublePendulum-v5", "quantile", 0.1, None, 9_070, 200, keys=("max_steps=300000",)
    ),
    "Slippery cliff": Problem(
        _CLIFF,
        "cvar",
        0.1,
        -116.6,
        -120,
        keys=("env.horizon=200",),
        model=functools.partial(exact.toy_text, _CLIFF, 200),
    ),
    "Dam": Problem(f"{_OURS}Dam-v0", "cvar", 0.1, 31.5, 30, 5_000, keys=_MILLION),
    "Pendulum": Problem("Pendulum-v1", "cvar", 0.1, -287, -330, 2_000, keys=("max_steps=100000",)),
    "Underwriting": Problem(
        f"{_OURS}Underwriting-v0",
        "cvar",
        0.1,
        9.964,
        9.8,
        keys=("policy.observe=[return]",),
        model=exact.underwriting,
    ),
    "Liquidation": Problem(
        "examples.operations:Liquidation-v0", "cvar", 0.05, -5.368, None, 50_000, ()
    ),
    "Machine": Problem("examples.operations:Machine-v0", "cvar", 0.1, 41.2, None, 20_000, ()),
    "Seats": Problem("examples.operations:Seats-v0", "quantile", 0.1, 1_240, None, 20_000, ()),
}


def measured(run: Path, episodes: int, objective: str | None = None) -> float:
    """An objective of a run's policy, by default its own, on this many evaluation episodes."""
    config, results = stored_config(RunFolder(run)), read_json(run / "results.json")
    if results["episodes"] >= episodes:
        return results[objective or "objective_value"]
    actor, simulator = greedy_actor(load_policy(run)), make_simulator(config.env_name, config.env)
    returns = play(simulator, actor, config, episodes, Stream.EVALUATION)["return"]
    return float(
        make_objective(objective or config.objective, config.alpha, config.mean_weight).value(
            returns
        )
    )
