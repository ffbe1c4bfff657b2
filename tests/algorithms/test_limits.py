"""Limits on the tail, on problems whose constrained optimum is known."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import qppo_lightning as qppo
from qppo_lightning.config.load import load_config
from qppo_lightning.evaluation.baselines import fit_baselines
from qppo_lightning.evaluation.episodes import Validated
from qppo_lightning.risk.limits import Limit
from qppo_lightning.runs.summary import verdict
from tests.helpers import (
    EXAMPLE_FILES,
    SMALL,
    crashing_at,
    small_run,
    wandb_history,
    wandb_records,
    wandb_summary,
    words,
)
from tests.light_envs import Draw
from tests.limited import Stake

Z = stats.norm.ppf(0.1)
TAILS = {"quantile": Z, "cvar": -stats.norm.pdf(Z) / 0.1}
QUICK = {"policy.widths": [16], "algo.epochs": 1, "algo.minibatch_episodes": 1000, "algo.lr": 0.005}
WEAR = {"limit.of": "wear", "limit.ceiling": 10, "env": "gym:tests.limited:Wear-v0", "discount": 1}


def staked(out, algo, floor, episodes=150_000, **more):
    own = {
        k: v for k, v in QUICK.items() if algo != "pathwise" or k in ("policy.widths", "algo.lr")
    }
    sizes = {"evaluation.episodes": 20_000, "evaluation.validation_episodes": 4_000}
    sizes["evaluation.validations"] = 10
    given = {**own, **sizes, "algo.batch_episodes": 500, "limit.floor": floor, **more}
    return small_run(
        out, given, algo=algo, env="tests.limited:Stake", objective="mean", episodes=episodes
    )


@pytest.mark.parametrize(
    ("algo", "measure"), [("pathwise", "cvar"), ("qppo", "quantile"), ("qppo_gae", "cvar")]
)
def test_the_constrained_optimum_is_found(algo, measure):
    run = staked("run", algo, -3, **{"limit.measure": measure})
    stake = qppo.load_policy(run.path).predict([0])[0]
    assert stake == pytest.approx(-3 / (0.5 + TAILS[measure]), rel=0.08)
    low, high = run.results["limit"]["interval"]
    assert low < stake * (0.5 + TAILS[measure]) < high


@pytest.mark.usefixtures("blank_pages")
def test_a_limit_that_cannot_be_met_is_said_to_be_so_and_a_sweep_draws_the_frontier(cli):
    """The smallest stake, 1, has a quantile of -0.78."""
    assert staked("runs/loose", "pathwise", -50, 10_000, **{"algo.lr": 0.2}).results["limit"]["met"]
    missed = staked(
        "runs/tight", "pathwise", 0, 10_000, **{"wandb.mode": "offline", "algo.lr": 0.2}
    )
    assert missed.results["limit"]["value"] == pytest.approx(0.5 + Z, abs=0.05)
    assert (
        "NOT MET. The nearest 0.1-quantile of return reached is -0."
        in cli("resume", missed.path, "trust_code=true").out
    )
    (records,) = wandb_records(missed.path)
    assert wandb_summary(records)["results/limit/met"] is False
    assert {"train/limit", "diagnostics/limit_share"} <= set(wandb_history(records)[0])
    assert cli("report", "runs").status == 0
    assert "The frontier of the limit" in Path("report.html").read_text()


class RuledStake(Stake):
    """Its rule stakes more as the objective minds the tail less."""

    def baselines(self, objective, discount):
        normal = torch.special.ndtri((torch.arange(10_000) + 0.5) / 10_000)
        stake = (1 + 4 * (objective.value(0.5 + normal) - 0.5 - Z)).clamp(1, 8)
        return {"fixed": qppo.Rule(lambda seen: stake.expand(len(seen), 1), {"at": float(stake)})}


def test_the_rival_under_a_floor_is_the_boldest_rule_that_keeps_it():
    config = load_config({"objective": "mean", "limit.floor": -3, "discount": 1})
    rules = fit_baselines(RuledStake(), config, qppo.MeanCVaR(0.1, 1), {})
    assert rules["fixed_limit"].parameters["at"] == pytest.approx(-3 / (0.5 + Z), rel=0.1)


def test_of_two_that_miss_a_limit_the_nearer_wins_whatever_its_mean():
    least = {"least": qppo.Rule(lambda seen: torch.ones(len(seen), 1))}
    given = {"algo": "pathwise", "env": Stake, "objective": "mean", "limit.floor": 0}
    found = qppo.train(SMALL, given, {"episodes": 64}, baselines=least, out="run").results
    assert found["mean"] > found["baselines"]["least"]["mean"]
    assert found["comparison"]["verdict"] == "worse"
    assert "Neither meets the limit, and the baseline comes nearer" in verdict(found)


def test_a_ceiling_looks_at_the_upper_tail():
    report = Limit(qppo.Task(), qppo.LimitConfig(ceiling=95.0, measure="cvar")).report(
        torch.arange(1.0, 101)
    )
    assert (report["value"], report["met"]) == (pytest.approx(95.5), False)
    assert report["interval"][0] < 95.5 < report["interval"][1]


def test_validation_prefers_a_policy_that_meets_the_limit():
    ranks = [
        Validated(torch.full((9,), gain), miss).rank(qppo.Quantile(0.1))
        for gain, miss in ((1.0, 0), (0.0, 0), (5.0, 1), (9.0, 2))
    ]
    assert ranks == sorted(ranks, reverse=True)


def test_a_key_of_info_is_summed():
    module = qppo.make_module(WEAR)
    episodes = module.collector.sample(200, torch.Generator().manual_seed(0))
    wear = module.simulator.metrics(episodes)["wear"]
    assert wear.mean() == pytest.approx(
        float(episodes["action"].square().sum((1, 2)).mean()), rel=0.05
    )


class Leaky(Draw):
    """One step in 500 reports a spill."""

    def step(self, action):
        *step, _ = super().step(action)
        return *step, {"spill": 1.0} if self.np_random.random() < 0.002 else {}


@pytest.mark.filterwarnings("ignore:limit.of=spill")
def test_a_rare_key_of_info_is_zero_where_it_is_missing():
    keys = {"env.horizon": 1, "limit.of": "spill", "limit.measure": "mean", "limit.ceiling": 0.01}
    run = small_run("run", {**keys, "evaluation.episodes": 3_000}, env=Leaky, episodes=32)
    assert run.results["limit"]["value"] == pytest.approx(0.002, abs=0.0019)
    assert run.results["limit"]["met"]
    assert "unverified" not in qppo.evaluate("run", env=Leaky, episodes=2)["limit"]


def test_a_key_that_never_appears_is_named_at_once_and_leaves_the_limit_unverified(cli):
    outcome = cli("train", *words(WEAR | {"limit.of": "waer"}, episodes=64, out="run"))
    assert outcome.err.index("Did you mean wear") < outcome.err.index("/64 episodes")
    assert "Limit: UNVERIFIED" in outcome.out
    resumed = cli("resume", "run", "episodes=128", "trust_code=true")
    assert "Limit: UNVERIFIED" in resumed.out
    limit = cli("evaluate", "run", "trust_code=true").json["limit"]
    assert (limit["met"], limit["clearly_missed"], limit["unverified"]) == (False, False, True)


@pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
def test_a_run_that_clearly_missed_its_limit_is_handed_out_only_on_request(cli):
    keys = {"env.horizon": 5, "limit.floor": 50, "episodes": 256}
    assert small_run("run", keys, env="portfolio3").results["limit"]["clearly_missed"]
    for path in ("run", "run/policy.pt"):
        with pytest.raises(qppo.InputError, match=r"against a bound of 50.*ignore_limits=true"):
            qppo.load_policy(path)
    assert qppo.load_policy("run", ignore_limits=True).action_space.shape == (3,)
    pd.read_csv(EXAMPLE_FILES["allocation"]).iloc[:, :4].to_csv("prices.csv", index=False)
    act = ("act", "run", "prices=prices.csv")
    for command in (("export", "run"), act):
        outcome = cli(*command)
        assert (outcome.status, "clearly missed" in outcome.err) == (2, True)
    assert not Path("run/policy.onnx").exists()
    assert len(cli(*act, "ignore_limits=true").json["weights"]) == 3
    assert cli("evaluate", "run").status == 0


def test_a_limited_run_resumes_exactly():
    given = {
        "algo": "pathwise",
        "env": Stake,
        "limit.floor": -3,
        "checkpoint_seconds": 0,
        "episodes": 256,
    }
    with crashing_at(4):
        small_run("crashed", given)
    resumed = qppo.resume("crashed", env=Stake)
    whole = small_run("whole", given)
    assert (resumed.path / "metrics.csv").read_text() == (whole.path / "metrics.csv").read_text()
    assert resumed.results["limit"] == whole.results["limit"]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("limit.floor=1 limit.ceiling=2", "not both"),
        ("limit.measure=cvar", "needs its bound"),
        ("limit.floor=1 algo=ppo", "cannot keep a limit"),
        ("limit.floor=1 limit.of=acuracy", "Did you mean accuracy"),
    ],
)
def test_a_faulty_limit_is_refused_before_anything_is_written(cli, keys, cause):
    outcome = cli("train", *words(out="run"), *keys.split())
    assert (outcome.status, cause in outcome.err, Path("run").exists()) == (2, True, False)


def test_the_retirement_example_has_the_known_tail_of_the_smallest_withdrawal():
    from examples.retirement import Retirement
    from qppo_lightning.rollouts.episodes import rollout

    def tail(share):
        episodes = rollout(
            Retirement(),
            lambda *_: torch.tensor([[0, share]]).expand(8000, 2),
            8000,
            torch.Generator().manual_seed(0),
            1,
        )
        return qppo.CVaR(0.05).value(Retirement().metrics(episodes)["final_wealth"])

    assert tail(0.15) == pytest.approx(-237, abs=20)


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["qppo", "qppo_gae"])
def test_the_optimum_under_a_ceiling_on_wear(algo):
    """a^2 (10 - z sqrt(10) / 2) = 10 at the best a."""
    results = qppo.train(
        WEAR, {"wandb.mode": SMALL["wandb.mode"]}, algo=algo, objective="mean"
    ).results
    assert results["limit"]["value"] < 10.1
    assert results["mean"] > 0.97 * 10 * np.sqrt(10 / (10 - Z * math.sqrt(10) / 2))
