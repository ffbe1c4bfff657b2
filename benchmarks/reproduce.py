"""`make reproduce`: runs the paper's experiments and ours, then writes their tables and figures.

Finished runs of the same source are skipped, so the command can be stopped and started again.
"""

import argparse
import hashlib
from pathlib import Path

from benchmarks.pages import ROOT
from benchmarks.real_data import sp500
from benchmarks.results import write_pages
from benchmarks.targets import TARGETS
from qppo_lightning.studies.pool import run_locally
from qppo_lightning.studies.sweep_file import agent_words, points, read_sweep

SWEEPS = (
    *("zero_mean_paper", "zero_mean_spsa_plus", "zero_mean", "portfolio"),
    *("inventory", "inventory_noise6", "inventory_multi", "inventory_on_sale"),
)
OBSERVING = (
    "env=zero_mean episodes=200000 policy.observe=[time,return]",
    "env=zero_mean episodes=200000 policy.observe=[time,return] objective=cvar",
    "env=inventory_uniform policy.observe=[time]",
    "env=inventory_uniform policy.observe=[time,return]",
)
PAPER_PRESET_IN_FULL = ("portfolio5", "inventory_uniform")


def plan(seeds: int, out: Path) -> dict[str, list[list[str]]]:
    """The words of every run, by study."""

    def seeded(words: list[str]) -> list[list[str]]:
        return [[*words, f"seed={seed}"] for seed in range(seeds)]

    studies = {}
    for name in SWEEPS:
        sweep = read_sweep(ROOT / "sweeps" / f"{name}.yaml")
        del sweep["parameters"]["seed"]
        studies[name] = [run for point in points(sweep) for run in seeded(agent_words(point))]
    studies["pathwise"] = [
        run
        for env, targets in TARGETS.items()
        if "pathwise" in targets
        for run in seeded(["algo=pathwise", f"env={env}"])
    ]
    studies["observe"] = [
        run for line in OBSERVING for run in seeded(["algo=qppo_gae", *line.split()])
    ]
    studies["paper_in_full"] = [
        ["preset=paper", f"env={env}", f"algo={algo}"]
        for algo in ("ppo", "qppo")
        for env in PAPER_PRESET_IN_FULL
    ]
    prices = ["env=portfolio_history", f"env.file={sp500(out)}"]
    algorithms = ("ppo", "qppo", "qppo_gae")
    studies["sp500"] = [run for algo in algorithms for run in seeded([*prices, f"algo={algo}"])]
    return studies


def source_digest() -> str:
    """Names the folder of the runs, so that a change to what they ran starts them afresh."""
    digest = hashlib.sha256()
    for pattern in (
        "qppo_lightning/**/*.py",
        "configs/**/*.yaml",
        "examples/*.py",
        "constraints.txt",
    ):
        for path in sorted(ROOT.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, help="runs at a time; by default one for each core")
    parser.add_argument("--out", type=Path, default=Path("runs/reproduce"))
    parser.add_argument(
        "--only", nargs="+", help="train these studies, and write only their tables"
    )
    options = parser.parse_args()
    studies = plan(options.seeds, options.out)
    if unknown := set(options.only or ()) - set(studies):
        parser.error(f"no study {unknown.pop()}. Choose from: {', '.join(studies)}")
    runs = [run for name in options.only or studies for run in studies[name]]
    out = options.out / source_digest()
    run_locally(runs, out, options.jobs)
    write_pages(out, sp500(options.out), OBSERVING, PAPER_PRESET_IN_FULL)


if __name__ == "__main__":
    main()
