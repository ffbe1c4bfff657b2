import numpy as np
import pytest
import torch
from gymnasium import spaces
from scipy.optimize import linprog

import qppo_lightning as qppo
from qppo_lightning.algorithms.lagrangian import Lagrangian
from qppo_lightning.evaluation.verdict import LimitOutcomes
from qppo_lightning.risk import make_limits
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.summary import conclusion
from tests.helpers import words

WORKSHOP = "gym:examples.extending:Workshop-v0"
BOTH = [{"of": "labour", "measure": "mean", "ceiling": 5}, {"of": "power", "ceiling": 4}]
POWER = 1 + 0.1 * 1.2816  # the upper 0.1-quantile, for a unit of mean use
OPTIMUM = -linprog([-3, -2], [[2, 1], [POWER, POWER]], [5, 4]).fun


class Workshop(qppo.Simulator):
    """The example's workshop on tensors."""

    observation_space, action_space = spaces.Box(0, 1, (1,)), spaces.Box(0, 4, (2,))
    horizon, differentiable = 1, True

    def reset(self, episodes, generator, group_size=1):
        self.noise = 1 + 0.1 * torch.randn(episodes, 3, generator=generator)
        return torch.zeros(episodes, 1)

    def step(self, action):
        earned = self.noise[:, 2] * (action @ torch.tensor([3.0, 2.0]))
        return qppo.Step(torch.zeros(len(action), 1), earned)

    def metrics(self, episodes):
        used = torch.tensor([[2.0, 1], [1, 1]])
        totals = episodes["next", "info", "noise"][:, 0] * (episodes["action"][:, 0] @ used)
        return {"labour": totals[:, 0], "power": totals[:, 1]}

    def step_info(self):
        return {"noise": self.noise[:, :2]}


@pytest.mark.parametrize(
    ("algo", "episodes", "within"),
    [
        ("pathwise", 40_000, 0.05),
        *(
            pytest.param(a, None, 0.015, marks=pytest.mark.slow)
            for a in ("pathwise", "qppo_gae", "qppo")
        ),
    ],
)
def test_two_binding_limits_reach_the_linear_programmes_optimum(algo, episodes, within):
    keys = {"objective": "mean", "episodes": episodes, "wandb.mode": "disabled", "out": "run"}
    run = qppo.train(keys, env=Workshop, algo=algo, limits=BOTH)
    assert run.results["mean"] == pytest.approx(OPTIMUM, rel=within)
    assert episodes or not any(limit["clearly_missed"] for limit in run.results["limits"])
    assert [limit["value"] for limit in run.results["limits"]] == pytest.approx(
        [5, 4], rel=2 * within
    )
    curves = RunFolder("run").read_metrics().keys()
    assert {"train/limit", "train/limit_2", "diagnostics/limit_share_2"} <= curves


def test_the_mix_is_the_lagrangian_over_one_plus_the_multipliers():
    lagrangian = Lagrangian(make_limits(qppo.Task(limits=BOTH)))
    for term, multiplier in zip(lagrangian.terms, (3.0, 0.5), strict=True):
        term.multiplier.share.fill_(multiplier / (1 + multiplier))
    objective, first, second = torch.tensor([2.0, -1.0, 10.0])
    mixed = lagrangian.mix(objective, lagrangian.average([first, second]))
    assert float(mixed) == pytest.approx((2 - 3 * 1 + 0.5 * 10) / 4.5)


@pytest.mark.parametrize(
    ("floor", "sentence"),
    [
        ("of: power, floor: 3", "cannot all hold: 1 and 2"),
        ("of: labour, floor: 7", "they cannot all hold"),
    ],
)
def test_limits_that_cannot_all_hold_are_reported(cli, floor, sentence):
    limits = f"[{{of: power, measure: mean, ceiling: 1}}, {{{floor}, measure: mean}}]"
    given = words(env=WORKSHOP, algo="qppo", limits=limits, episodes=64, out="run")
    printed = cli("train", *given, "evaluation.episodes=60", "evaluation.validation_episodes=8").out
    assert all(part in printed for part in ("Limit 1: ", "Limit 2: ", "NOT MET", sentence))
    again = cli("evaluate", "run", "trust_code=true").json
    assert "limit" not in again
    assert all(line in printed for line in conclusion(again))


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [
        ((4, 3), (4, 3), None),
        ((4, 3), (4, 6), "better"),
        ((6, 3), (4, 3), "worse"),
        ((6, 3), (4, 6), "level"),
        ((6, 3), (7, 3), "better"),
        ((6, 6), (7, 3), "level"),
    ],
)
def test_every_limit_counts_in_the_verdict(ours, theirs, expected):
    noise = torch.tensor(np.random.default_rng(0).normal(0, 0.1, (2, 500)))
    uses = {"policy": ours, "rule": theirs}
    totals = {name: list(noise + torch.tensor(own)[:, None]) for name, own in uses.items()}
    limited = LimitOutcomes(make_limits(qppo.Task(limits=BOTH)), totals, overlap=1)
    assert limited.overrule("better", "rule") == expected


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (["limits=[{}]"], "needs a floor or a ceiling"),
        (["limits=[3]"], "limits=[{KEY: VALUE"),
        (["limits=[{flor: 3}]"], "Did you mean limit.floor"),
        (["limits=[{floor: 1}, {of: retrun, ceiling: 3}]", "env=zero_mean"], "Did you mean return"),
        (["limits=[{floor: 1}]", "algo=ppo"], "cannot keep a limit"),
    ],
)
def test_bad_limits_are_refused(cli, keys, cause):
    outcome = cli("train", f"env={WORKSHOP}", *keys)
    assert (outcome.status, cause in outcome.err) == (2, True)
