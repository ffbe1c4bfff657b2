"""Runs the hedging and retirement examples, and writes their output and pictures into the docs."""

import argparse
import contextlib
import io
import statistics
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import qppo_lightning as qppo
from benchmarks.pages import write_block
from benchmarks.reproduce import source_digest
from benchmarks.results import save
from examples.hedging import Hedging
from examples.retirement import Retirement
from qppo_lightning.envs.seeding import Stream
from qppo_lightning.evaluation.episodes import play
from qppo_lightning.figures.style import grid, legend, look
from qppo_lightning.rollouts.actors import greedy_actor
from qppo_lightning.runs.summary import print_run
from qppo_lightning.studies.pool import run_locally

EPISODES, SEEDS, TAIL = 1_000_000, 3, qppo.CVaR(0.05)
COMMON = "algo=pathwise alpha=0.05 discount=1 wandb.mode=disabled"
WORDS = {
    "hedging": "env=examples.hedging:Hedging objective=cvar",
    "retirement": "env=examples.retirement:Retirement objective=mean limit.of=final_wealth "
    "limit.measure=cvar limit.floor=-205",
}


def hedging_figure(policy: qppo.Policy) -> Figure:
    figure, (panels,) = grid(1, 2, (3.4, 2.4), shared=True)
    price, delta = np.linspace(88, 112, 100), Hedging().baselines(TAIL, 1)["delta_hedge"]
    for panel, day in zip(panels, (10, 25), strict=True):
        for index, held in enumerate((0.2, 0.5, 0.8)):
            seen = np.stack(np.broadcast_arrays(price, held, day), 1)
            panel.plot(price, policy.predict(seen), **look(index))
        panel.plot(price, delta.act(torch.tensor(seen)), **look(3))
        panel.set(title=f"Day {day} of 30", xlabel="Price")
    panels[0].set_ylabel("Shares after the trade")
    legend(panels[-1], ["holding 0.2", "holding 0.5", "holding 0.8", "delta hedge"])
    return figure


def retirement_figure(policy: qppo.Policy) -> Figure:
    figure, (panels,) = grid(1, 2, (3.6, 2.6), shared=True)
    wealth, year = np.meshgrid(np.linspace(0, 1500, 151), np.arange(30))
    extra, stock = policy.predict(np.stack([wealth, year], -1).reshape(-1, 2)).T
    withdrawn = np.minimum(40 + 40 * extra, wealth.ravel().clip(min=40))
    shown = {"Withdrawn": withdrawn, "Share in stock": stock}
    for panel, (title, values) in zip(panels, shown.items(), strict=True):
        panel.grid(False)
        figure.colorbar(panel.pcolormesh(year, wealth, values.reshape(year.shape)), ax=panel)
        panel.set(title=title, xlabel="Year")
    panels[0].set_ylabel("Wealth")
    return figure


def measured(name: str, runs: list[Path]) -> str:
    simulator, found = Hedging() if name == "hedging" else Retirement(), []
    for seed, run in enumerate(runs):
        actor, task = greedy_actor(qppo.load_policy(run)), qppo.Task(discount=1, seed=seed)
        played = play(simulator, actor, task, EPISODES, Stream.EVALUATION)
        tail = TAIL.value(played.get("final_wealth", played["return"]))
        found.append((float(played["return"].mean()), float(tail)))

    def listed(values: tuple[float, ...]) -> str:
        return f"{statistics.median(values):.4g} ({', '.join(f'{x:.4g}' for x in values)})"

    means, tails = map(listed, zip(*found, strict=True))
    mean = f"the mean withdrawal is {means} and " if name == "retirement" else ""
    return f"On {EPISODES:,} episodes, as the median of {SEEDS} seeds, {mean}the CVaR is {tails}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int)
    jobs, figures = parser.parse_args().jobs, (hedging_figure, retirement_figure)
    words = [f"{COMMON} {w} seed={seed}".split() for w in WORDS.values() for seed in range(SEEDS)]
    runs = run_locally(words, Path("runs/examples", source_digest()), jobs)
    for index, (name, figure) in enumerate(zip(WORDS, figures, strict=True)):
        own = runs[index * SEEDS : (index + 1) * SEEDS]
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            print_run(qppo.resume(own[0]))
        lines = (line.rstrip() for line in printed.getvalue().splitlines()[:-1])
        output = "\n".join(lines).strip("\n")
        write_block("docs/simulator.md", name, f"```text\n{output}\n```\n\n{measured(name, own)}")
        save(name, figure(qppo.load_policy(own[0])))


if __name__ == "__main__":
    main()
