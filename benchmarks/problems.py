"""Trains on the problems with known answers, and writes their table into docs/results.md.

Finished runs of the same source are skipped. Cells that are not asked for stay as they are.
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
from qppo_lightning.io.files import read_json
from qppo_lightning.studies.pool import run_locally

PAGE, PEER = "docs/results.md", "sb3"
ALGORITHMS = ("auto", "ppo", "qppo", PEER)
HEADER = ["Problem", "Best known", "`auto`", "`ppo`", "`qppo`", "SB3's PPO"]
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


def cell(results: list[Result]) -> str:
    """The median, then each seed, then the median cost."""
    values = [result["value"] for result in results]
    lines = [f"**{statistics.median(values):.4g}**", ", ".join(f"{own:.4g}" for own in values)]
    if "steps" in results[0]:
        steps, seconds = (
            statistics.median(r[key] for r in results) for key in ("steps", "seconds")
        )
        lines.append(f"{steps / 1e6:.1f} M, {seconds:.0f} s")
    return "<br>".join(lines)


def write_cell(name: str, algo: str, content: str) -> None:
    """The table's other cells stay as they are."""
    block = (ROOT / PAGE).read_text("utf-8").split("<!-- problems -->\n")[1].split("<!--")[0]
    lines = ([own.strip() for own in line.split("|")[1:-1]] for line in block.splitlines()[2:])
    old = {line[0].split("<br>")[0]: line[2:] for line in lines}
    rows = []
    for own, problem in PROBLEMS.items():
        cells = dict(zip(ALGORITHMS, old.get(own, [""] * len(ALGORITHMS)), strict=True))
        if own == name:
            cells[algo] = content
        objective = f"{problem.objective.replace('cvar', 'CVaR')} {problem.alpha}"
        best = "" if problem.best_known is None else f"{problem.best_known:g}"
        rows.append([f"{own}<br>{objective}", best, *cells.values()])
    write_block(PAGE, "problems", table(HEADER, rows))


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
        write_cell(name, algo, cell([ours(PROBLEMS[name], run) for run in own]))
    for name in options.only if PEER in options.algos else ():
        if results := peer(name, options.out / PEER):
            write_cell(name, PEER, cell(results))


if __name__ == "__main__":
    main()
