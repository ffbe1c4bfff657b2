"""Speed beside rejax and Stable-Baselines3: at equal work, and to a fixed quantile."""

import math
import statistics

from benchmarks.pages import table
from benchmarks.probes import Measured, measure, ours, peer
from benchmarks.race import COPIES, ENV, MINIBATCHES, Stopwatch

ROUNDS, GOALS, RATE_SECONDS, RACE_SECONDS = 3, (111, 114), 5, 40
TUNED = {"rejax": (1, 1e-2), "Stable-Baselines3": (4, 3e-3)}
"""Each peer's epochs and step size: the best of five pairs, on another seed."""
_UNTIMED_BATCHES = 3


def rate(measured: Measured) -> float:
    return measured["steps"] / measured["seconds"]


def equal_work() -> str:
    """Each round measures every learner in turn, since the machine's speed wanders."""
    one, two = ([_round(seed, epochs) for seed in range(ROUNDS)] for epochs in (1, 2))
    rows = [[name, *_rates(one, name), *_rates(two, name)] for name in one[0]]
    header = ["Steps/s", "1 epoch", "Over rejax", "2 epochs", "Over rejax"]
    for_rejax = statistics.median(found["rejax"]["compiling"] for found in one)
    return f"{table(header, rows)}\n\nrejax first compiles for {for_rejax:.0f} s."


def _round(seed: int, epochs: int) -> dict[str, Measured]:
    settings = {"algo": "ppo", "env": ENV, "episodes": 10**7, "algo.epochs": epochs}
    settings |= {"algo.batch_episodes": COPIES, "algo.minibatch_episodes": COPIES // MINIBATCHES}
    watch = Stopwatch(RATE_SECONDS)
    found = {name: measure(peer, name, watch, seed, epochs, 3e-3) for name in TUNED}
    return {**found, "`ppo`": measure(ours, settings, watch, _UNTIMED_BATCHES)}


def _rates(rounds: list[dict[str, Measured]], name: str) -> list[str]:
    own = statistics.median(rate(found[name]) for found in rounds)
    share = statistics.median(rate(found[name]) / rate(found["rejax"]) for found in rounds)
    return [f"{own:,.0f}", f"{share:.2f}"]


def race() -> str:
    watch, seeds = Stopwatch(RACE_SECONDS, GOALS), range(ROUNDS)
    runs = {name: [measure(peer, name, watch, s, *TUNED[name]) for s in seeds] for name in TUNED}
    for algo in ("ppo", "qppo", "qppo_gae", "pathwise"):
        runs[f"`{algo}`"] = [
            measure(ours, {"algo": algo, "env": ENV, "seed": s}, watch) for s in seeds
        ]

    def seconds(own: list[Measured], goal: float) -> str:
        times = [run["reached"].get(goal, math.inf) for run in own]
        return ", ".join("never" if math.isinf(time) else f"{time:.1f}" for time in sorted(times))

    rows = [
        [
            name,
            f"{statistics.median(run['compiling'] for run in own):.1f}",
            *(seconds(own, goal) for goal in GOALS),
            f"{max(run['best'] for run in own):.1f}",
        ]
        for name, own in runs.items()
    ]
    goals = [f"Seconds to {goal}" for goal in GOALS]
    return table(["Learner", "Compiling, s", *goals, "Best quantile seen"], rows)
