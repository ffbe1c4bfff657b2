"""Policies and rules played over consecutive dates, with their stock or holdings carried over."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from qppo_lightning.applications.historical import HistoricalEnv, StepLog
from qppo_lightning.envs.rule import Rule
from qppo_lightning.evaluation.episodes import actors_of
from qppo_lightning.policies.policy import Policy
from qppo_lightning.rollouts.actors import Actor

BY_AUTO, BY_BASE = "rule=auto", "base_rule=auto"
"""The actors that follow each fold's winner in validation, and the rule that it corrects."""


class Fold(NamedTuple):
    """What was fitted on the rows before `rows`, to decide on those."""

    rows: range
    simulator: HistoricalEnv
    policy: Policy
    rules: dict[str, Rule]
    choices: dict[str, str]
    """For each further actor, the `policy` or the rule that decides for it in this fold."""


def walk_forward(folds: Sequence[Callable[[], Fold]]) -> tuple[dict[str, StepLog], range]:
    """Each actor's step log, and the rows that it covers. One fold is in memory at a time."""
    steps: dict[str, list[dict[str, torch.Tensor]]] = defaultdict(list)
    states: dict[str, HistoricalEnv] = {}
    walked = []
    for fold in (load() for load in folds):
        for name, decides in {
            **{own: own for own in ("policy", *fold.rules)},
            **fold.choices,
        }.items():
            simulator = fold.simulator.tested_on(fold.rows)
            rows = simulator.begin_walk(fold.rows, states.get(name))
            rules = {} if decides == "policy" else {decides: fold.rules[decides]}
            actor = actors_of(simulator, fold.policy, rules)[decides]
            # A policy takes each decision as the first of a window, as in `qppo act`.
            done = len(steps[name])
            times = [0] * len(rows) if decides == "policy" else range(done, done + len(rows))
            steps[name] += _play(simulator, actor, times)
            states[name] = simulator
        walked.append(rows)
    logs = {
        name: {key: np.stack([step[key].numpy() for step in own]) for key in own[0]}
        for name, own in steps.items()
        if len(own) == len(steps["policy"])  # a rule that only some folds had is left out
    }
    return logs, range(walked[0].start, walked[-1].stop)


@torch.no_grad()
def _play(
    simulator: HistoricalEnv, actor: Actor, times: Sequence[int]
) -> list[dict[str, torch.Tensor]]:
    seen, infos, zero = simulator.observe(), [], torch.zeros(())
    for time in times:
        seen = simulator.step(actor(seen, zero + time, zero)).observation
        infos.append(simulator.step_info())
    return infos
