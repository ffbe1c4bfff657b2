"""The learning targets: the delivered policy's objective, as the median of three seeds."""

from pathlib import Path
from typing import NamedTuple

from qppo_lightning import load_policy
from qppo_lightning.config.load import load_config
from qppo_lightning.envs.adapters.factory import make_simulator
from qppo_lightning.evaluation.episodes import play
from qppo_lightning.files import read_json
from qppo_lightning.risk.objectives import make_objective
from qppo_lightning.rollout import greedy_actor
from qppo_lightning.seeding import Stream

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
    """A Gymnasium problem, undiscounted, with the episodes that measure a policy on it."""

    env_id: str
    objective: str
    alpha: float
    best_known: float
    target: float
    episodes: int = EPISODES
    algorithms: tuple[str, ...] = ("qppo_gae",)

    def words(self) -> list[str]:
        """The problem's keys. All others keep their defaults."""
        task = [f"objective={self.objective}", f"alpha={self.alpha}", "discount=1"]
        return [f"env=gym:{self.env_id}", *task]


PROBLEMS = {
    "Newsvendor": Problem(
        "examples.problems:Newsvendor-v0",
        "quantile",
        0.05,
        43.94,
        41,
        algorithms=("qppo_gae", "qppo"),
    ),
    "Betting": Problem("examples.problems:Betting-v0", "cvar", 0.2, 6.89, 6.2),
    "Guarded maze": Problem("examples.problems:GuardedMaze-v0", "cvar", 0.2, -4, -4, 2_000),
    "Hedging": Problem("examples.problems:Hedging-v0", "cvar", 0.05, -1.32, -1.50, 50_000),
    "LunarLander-v3": Problem("LunarLander-v3", "quantile", 0.1, 228, 230, 1_000),
}


def measured(run: Path, episodes: int) -> float:
    """The objective of a run's policy on this many evaluation episodes."""
    config, results = load_config({"config": run / "config.yaml"}), read_json(run / "results.json")
    if results["episodes"] == episodes:
        return results["objective_value"]
    actor, simulator = greedy_actor(load_policy(run)), make_simulator(config.env_name, config.env)
    returns = play(simulator, actor, config, episodes, Stream.EVALUATION)["return"]
    return float(make_objective(config.objective, config.alpha, config.mean_weight).value(returns))
