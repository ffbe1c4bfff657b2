"""`make bench`: speed and memory beside Stable-Baselines3, written into docs/speed.md."""

import argparse
import os
import statistics

import numpy as np

from benchmarks.pages import table, write_block
from benchmarks.probes import Measured, measure, ours, peer, start_up, whole_run

ENVS = ("inventory_uniform", "portfolio5")
ALGORITHMS = ("qppo", "qppo_gae", "ppo")
RACE_EPISODES = 40_000
REPEATS = 3
Target = tuple[str, str, str, str]


def rate(measured: Measured) -> float:
    return measured["steps"] / measured["seconds"]


def target(name: str, wanted: str, found: str, met: bool) -> Target:
    return name, wanted, found, "yes" if met else "**no**"


def race(env: str, seeds: int) -> tuple[list[list[str]], list[Target]]:
    """The median of the peer's seeds sets the goal."""
    tuned = [measure(peer, env, True, seed) for seed in range(seeds)]
    best = {key: statistics.median(run[key] for run in tuned) for key in tuned[0]}
    entrants = {"SB3 PPO, defaults": measure(peer, env, False, 0), "SB3 PPO, tuned": best}
    entrants.update(
        {
            a: measure(ours, {"algo": a, "env": env, "episodes": RACE_EPISODES}, best["quantile"])
            for a in ALGORITHMS
        }
    )
    best["reached"] = best["seconds"]
    rows = [
        [
            f"`{env}`",
            name,
            f"{rate(m):,.0f}",
            f"{rate(m) / rate(best):.2f}",
            f"{m['seconds']:.1f}",
            f"{m['quantile']:.2f}",
            f"{m['reached']:.1f}" if m.get("reached") else "not reached",
            f"{m['megabytes']:,.0f}",
        ]
        for name, m in entrants.items()
    ]
    speed = rate(entrants["qppo"]) / rate(best)
    share = (entrants["qppo_gae"]["reached"] or np.inf) / best["seconds"]
    return rows, [
        target(f"`qppo` steps/s over the tuned peer's, `{env}`", "≥ 2", f"{speed:.2f}", speed >= 2),
        target(
            f"`qppo_gae` time to the peer's quantile over its time, `{env}`",
            "≤ 0.33",
            f"{share:.2f}",
            share <= 1 / 3,
        ),
    ]


def default_runs() -> list[Target]:
    peaks = {env: measure(whole_run, {"env": env})["megabytes"] for env in ENVS}
    return [
        target(f"Peak memory of a default `{env}` run", "< 2 GB", f"{peak:,.0f} MB", peak < 2048)
        for env, peak in peaks.items()
    ]


def horizon_growth(env: str, horizon: int) -> float:
    """The median over pairs of runs that differ in nothing but the horizon."""

    def seconds(steps: int) -> float:
        return measure(ours, {"env": env, "env.horizon": steps, "episodes": 10_240})["seconds"]

    return statistics.median(seconds(10 * horizon) / seconds(horizon) for _ in range(REPEATS))


def scaling() -> list[Target]:
    few, many = (
        measure(whole_run, {"env": ENVS[0], "episodes": n})["megabytes"] for n in (10_000, 100_000)
    )
    targets = [
        target(
            "Peak memory, 10 times the episodes",
            "no more (within 2%)",
            f"{many / few:.2f} times",
            many < 1.02 * few,
        )
    ]

    for env, horizon in zip(ENVS, (50, 100), strict=True):
        growth = horizon_growth(env, horizon)
        targets.append(
            target(
                f"Time per episode, 10 times the horizon, `{env}`",
                "about 10 or less",
                f"{growth:.1f} times",
                growth < 11,
            )
        )

    wide = {"env.drift": np.linspace(0.01, 0.1, 50), "env.covariance": 0.03 * np.eye(50) + 0.01}
    small = {"env": "portfolio5", "algo": "qppo_gae", "episodes": 1024, "evaluation.episodes": 512}
    small.update({"evaluation.validation_episodes": 256})
    peak = measure(whole_run, {**small, **wide})["megabytes"]
    return [
        *targets,
        target("Peak memory with 50 assets", "< 4 GB", f"{peak:,.0f} MB", peak < 4096),
    ]


def start_ups() -> list[list[str]]:
    programs = {
        "Python that only imports Lightning, TorchRL and W&B": "import lightning, torchrl, wandb",
        "`qppo train`, without the run itself": (
            "from qppo_lightning.runtime import lasting_imports\n"
            "with lasting_imports(): import qppo_lightning.runs.api"
        ),
        "`qppo --help`": "from qppo_lightning.cli import main; main([])",
    }
    return [
        [name, f"{statistics.median(start_up(code) for _ in range(REPEATS)):.1f}"]
        for name, code in programs.items()
    ]


def options() -> list[list[str]]:
    """The median over rounds, each of which measures every option in turn."""
    base = {"env": "portfolio5", "episodes": 25_600}
    names = ("Defaults", "`threads=2`", "`torch.compile` on the policy network, with compilation")
    rounds = []
    for _ in range(REPEATS):
        runs = measure(ours, base), measure(ours, base, threads=2), measure(ours, base, None, True)
        rounds.append([rate(run) / rate(runs[0]) for run in runs])
    return [[name, f"{ratio:.2f}"] for name, ratio in zip(names, np.median(rounds, 0), strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="seeds of the tuned peer")
    seeds = parser.parse_args().seeds
    os.environ["WANDB_ERROR_REPORTING"] = "false"
    races = [race(env, seeds) for env in ENVS]
    header = [
        "Environment",
        "Learner",
        "Steps/s",
        "Over tuned peer",
        "Training, s",
        "Final quantile",
    ]
    header += ["To the peer's quantile, s", "Peak MB"]
    targets = [*(found for _, part in races for found in part), *default_runs(), *scaling()]
    blocks = {
        "race": table(header, [row for rows, _ in races for row in rows]),
        "targets": table(["Measure", "Target", "Measured", "Met"], targets),
        "start-up": table(["A new process", "Seconds"], start_ups()),
        "options": table(["`qppo` on `portfolio5`", "Steps/s over the defaults"], options()),
    }
    for name, content in blocks.items():
        print(content, end="\n\n")
        write_block("docs/speed.md", name, content)


if __name__ == "__main__":
    main()
