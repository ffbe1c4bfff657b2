"""Trains on the problems with known answers, and writes their table into docs/results.md.

Finished runs of the same source are skipped. Rows that are not asked for stay as they are.
"""

import argparse
import functools
import statistics
from pathlib import Path

from benchmarks.pages import ROOT, table, write_block
from benchmarks.problems_peer import best_peer, usual_peer
from benchmarks.reproduce import source_digest
from benchmarks.results import kept
from benchmarks.targets import PROBLEMS, Problem
from qppo_lightning.files import read_json
from qppo_lightning.studies.pool import run_locally

PAGE, PEER = "docs/results.md", "sb3"
ALGORITHMS = ("qppo_gae", "ppo", "qppo", PEER)
HEADER = ["Problem", "Objective", "Best known", "Algorithm", "Median", "Seeds"]
HEADER += ["Million steps", "Seconds"]
_USUAL_PEER_STEPS = {"Hopper": 10**6}
_TUNED_PEER = ("Newsvendor", "Betting", "Guarded maze", "Hedging", "Lunar lander")
Result = dict[str, float]
"""A run's `value` and, where they are known, its training `steps` and `seconds`."""


def words(problem: Problem, algo: str, most_seeds: int) -> list[list[str]]:
    common = [*problem.words(algo), "wandb.mode=disabled"]
    return [[*common, f"seed={seed}"] for seed in range(min(problem.seeds, most_seeds))]


def ours(problem: Problem, run: Path) -> Result:
    results = read_json(run / "results.json")
    value = kept(run / "value.json", functools.partial(problem.value, run))
    return {"value": value, "steps": results["train_steps"], "seconds": results["train_seconds"]}


def peer(name: str, out: Path) -> list[Result]:
    problem = PROBLEMS[name]
    if name in _TUNED_PEER:
        return [{"value": kept(out / f"{name}.json", functools.partial(best_peer, problem))}]
    steps = _USUAL_PEER_STEPS.get(name)
    return [
        kept(out / f"{name} {seed}.json", functools.partial(usual_peer, problem, steps, seed))
        for seed in range(problem.seeds if steps else 0)
    ]


def row(name: str, algo: str, results: list[Result]) -> list[str]:
    def median(key: str, form: str, unit: float = 1) -> str:
        known = [result[key] / unit for result in results if key in result]
        return format(statistics.median(known), form) if known else ""

    problem, seeds = PROBLEMS[name], ", ".join(f"{own['value']:.4g}" for own in results)
    objective = f"{problem.objective.replace('cvar', 'CVaR')} {problem.alpha}"
    best = "" if problem.best_known is None else f"{problem.best_known:g}"
    costs = [median("steps", ".1f", 1e6), median("seconds", ".0f")]
    return [name, objective, best, _label(algo), median("value", ".4g"), seeds, *costs]


def _label(algo: str) -> str:
    return "SB3 PPO" if algo == PEER else f"`{algo}`"


def write_rows(new: list[list[str]]) -> None:
    block = (ROOT / PAGE).read_text("utf-8").split("<!-- problems -->\n")[1].split("<!--")[0]
    old = [[cell.strip() for cell in line.split("|")[1:-1]] for line in block.splitlines()[2:]]
    rows = {(cells[0], cells[3]): cells for cells in [*old, *new]}
    order = [(name, _label(algo)) for name in PROBLEMS for algo in ALGORITHMS]
    write_block(PAGE, "problems", table(HEADER, [rows[key] for key in order if key in rows]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--algos", nargs="+", choices=ALGORITHMS, default=ALGORITHMS)
    parser.add_argument("--seeds", type=int, default=3, help="at most this many of ours")
    parser.add_argument("--jobs", type=int, help="runs at a time; by default one for each core")
    parser.add_argument("--out", type=Path, default=Path("runs/problems"))
    options = parser.parse_args()
    cells = [(name, algo) for name in options.only for algo in options.algos if algo != PEER]
    planned = [run for name, algo in cells for run in words(PROBLEMS[name], algo, options.seeds)]
    runs = iter(run_locally(planned, options.out / source_digest(), options.jobs, "benchmark"))
    for name, algo in cells:
        own = [next(runs) for _ in words(PROBLEMS[name], algo, options.seeds)]
        write_rows([row(name, algo, [ours(PROBLEMS[name], run) for run in own])])
    for name in options.only if PEER in options.algos else ():
        if results := peer(name, options.out / PEER):
            write_rows([row(name, PEER, results)])


if __name__ == "__main__":
    main()
