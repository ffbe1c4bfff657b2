"""`pathwise` against the least long-run cost of 17 inventories, written into docs/results.md."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import torch

import qppo_lightning as qppo
from benchmarks.pages import table, write_block
from benchmarks.probes import fit_quietly
from benchmarks.stock_problems import LOST_SALES, Backorders, LostSales
from qppo_lightning.envs.seeding import Stream, make_generator
from qppo_lightning.rollouts.actors import greedy_actor
from qppo_lightning.rollouts.episodes import rollout

EPISODES, PERIODS, BURN_IN = 2_000, 1_100, 100


def gap(problem: LostSales, seed: int = 0, **settings: Any) -> float:
    """The share by which the learned policy's cost over 2 million periods exceeds the least."""
    torch.set_num_threads(1)
    module = qppo.make_module(
        settings, algo="pathwise", env=problem, objective="mean", discount=1, seed=seed
    )
    fit_quietly(module)
    noise = make_generator(Stream.EVALUATION, seed)
    played = rollout(problem, greedy_actor(module.policy), EPISODES, noise, 1, steps=PERIODS)
    return -float(played["next", "reward"][:, BURN_IN:].double().mean()) / problem.least_cost() - 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2)
    problems = [LostSales(penalty, lead) for penalty in LOST_SALES for lead in (1, 2, 3, 4)]
    with ProcessPoolExecutor(parser.parse_args().jobs, get_context("spawn")) as pool:
        gaps = [f"{found:.2%}" for found in pool.map(gap, [*problems, Backorders()])]
    rows = [
        [f"Lost sales, penalty {p}", *gaps[4 * i : 4 * i + 4]] for i, p in enumerate(LOST_SALES)
    ]
    rows.append(["Backorders, penalty 9", "", gaps[-1], "", ""])
    content = table(["Above the optimum", "Lead time 1", "2", "3", "4"], rows)
    write_block("docs/results.md", "long-run", content)


if __name__ == "__main__":
    main()
