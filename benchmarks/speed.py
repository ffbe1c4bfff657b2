"""`make bench`: speed and memory, written into docs/speed.md."""

import argparse
import os

import numpy as np

from benchmarks import beside_peers, growth, waiting
from benchmarks.beside_peers import rate
from benchmarks.pages import table, write_block
from benchmarks.probes import measure, ours
from benchmarks.race import Stopwatch

REPEATS = 3


def options() -> str:
    """The median over rounds, each of which measures every option in turn."""
    base = {"env": "portfolio5", "episodes": 10_240}
    names = ("Defaults", "`threads=2`", "`bf16-mixed`")
    rounds = []
    for _ in range(REPEATS):
        runs = [measure(ours, base), measure(ours, base, threads=2)]
        runs.append(measure(ours, {**base, "trainer.precision": "bf16-mixed"}, Stopwatch(5)))
        rounds.append([rate(run) / rate(runs[0]) for run in runs])
    rows = [[name, f"{ratio:.2f}"] for name, ratio in zip(names, np.median(rounds, 0), strict=True)]
    return table(["`qppo` on `portfolio5`", "Steps/s over the defaults"], rows)


BLOCKS = {
    "equal-work": beside_peers.equal_work,
    "race": beside_peers.race,
    "pathwise": growth.pathwise,
    "horizons": growth.horizons,
    "data-sizes": growth.data_sizes,
    "workers": growth.workers,
    "start-up": waiting.start_up,
    "deciding": waiting.deciding,
    "options": options,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=BLOCKS, default=BLOCKS, help="these tables")
    os.environ["WANDB_ERROR_REPORTING"] = "false"
    for name in parser.parse_args().only:
        write_block("docs/speed.md", name, BLOCKS[name]())


if __name__ == "__main__":
    main()
