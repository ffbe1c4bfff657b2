"""Results as data, tables, and verdicts between runs or groups of seeds."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import qppo_lightning as qppo
from qppo_lightning.studies import seeds
from qppo_lightning.studies.comparison import judge_groups
from tests.helpers import small_run

ODD = "=a_b|$&"


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder, short = tmp_path_factory.mktemp("seeds"), {"env.horizon": 2, "algo": "qpo"}
    for seed in range(3):
        small_run(folder / f"learns/{seed}", {**short, "algo.lr": 0.03}, seed=seed, episodes=3_000)
        small_run(folder / f"stays/{seed}", {**short, "algo.lr": 1e-9}, seed=seed, episodes=256)
    return folder


def test_results_are_a_row_for_each_run(runs):
    table = qppo.load_results(runs)
    assert list(table)[:4] == ["algo", "env", "alpha", "seed"]
    assert sorted(table["algo.lr"]) == [1e-9] * 3 + [0.03] * 3
    for key in ("quantile", "cvar", "mean"):
        assert ((table[f"{key}_low"] < table[key]) & (table[key] < table[f"{key}_high"])).all()


def test_the_table_across_seeds(cli, runs):
    assert cli("report", runs / "stays", "out=table.csv").status == 0
    row, values = pd.read_csv("table.csv").iloc[0], qppo.load_results(runs / "stays")["quantile"]
    low, high = stats.t.interval(0.95, 2, values.mean(), stats.sem(values))
    assert (row["seeds"], row["quantile"]) == (3, pytest.approx(values.mean()))
    assert row["quantile_margin"] == pytest.approx((high - low) / 2)
    assert (row["baseline"], row["probability_of_improvement"]) == ("smallest_level", 0)


def test_names_stay_text(cli):
    small_run(
        "run", env="tests.toys:Level", algo="qpo", episodes=32, baselines={ODD: lambda _: [3]}
    )
    for kind, text in [("csv", f"'{ODD}"), ("md", r"=a\_b\|\$\&"), ("tex", r"=a\_b\textbar{}\$\&")]:
        assert cli("report", "run", f"out=table.{kind}").status == 0
        assert text in Path(f"table.{kind}").read_text()


def test_two_runs_or_two_groups_meet_on_common_scenarios(cli, runs):
    found = cli("compare", runs / "learns", runs / "stays", "episodes=2000").json
    assert (found["a"]["seeds"], found["probability_of_improvement"]) == (3, 1)
    assert found["interval"][0] < found["difference"] < found["interval"][1]
    assert qppo.compare_runs(runs / "stays/0", runs / "learns/0")["verdict"] == "worse"
    twin = shutil.copytree(runs / "learns/0", "twin")
    same = qppo.compare_runs(twin, runs / "learns/0")
    assert (same["difference"], same["verdict"]) == (0, "level")


def test_other_problems_and_measures_are_refused(cli, runs):
    small_run("longer", {"env.horizon": 3}, episodes=32)
    small_run("milder", {"env.horizon": 2}, episodes=32, alpha=0.4)
    for other, cause in [
        ("longer", "env.horizon is 2 against 3"),
        ("milder", "alpha is 0.25 against 0.4"),
        (runs, "more than the seed"),
    ]:
        outcome = cli("compare", runs / "learns", other)
        assert (outcome.status, cause in outcome.err) == (2, True), outcome.err
    assert cli("compare", runs / "learns/0", "milder", "alpha=0.3").json["alpha"] == 0.3


@pytest.mark.parametrize("as_policy", [False, True])
def test_a_trained_policy_is_a_baseline(runs, as_policy):
    old = qppo.load_policy(runs / "learns/0") if as_policy else runs / "learns/0"
    keys = {"env.horizon": 2, "algo.lr": 1e-9}
    results = small_run("run", keys, episodes=32, baselines={"today": old}).results
    own = qppo.evaluate(runs / "learns/0", episodes=400)
    assert results["baselines"]["today"]["quantile"] == pytest.approx(own["quantile"])


def test_agarwal_s_figures_by_hand():
    assert seeds.interquartile_mean(np.array([100, 1, 2, 3, 4, 5, 6, -50])) == 3.5
    assert seeds.probability_of_improvement(np.array([1, 3]), np.array([1, 2])) == 0.625


@pytest.mark.parametrize("trials", [40, pytest.param(1_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("size", "seed_noise"), [(3, 0), (3, 0.3), (10, 0.03)])
def test_equal_groups_are_seldom_told_apart(size, seed_noise, trials):
    """Each group has its own luck on the shared episodes, which no spread of its seeds shows."""
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(trials):
        luck, seed = rng.standard_t(4, (2, 1, 200)), rng.normal(0, seed_noise, (2, size, 1))
        a, b = torch.tensor(rng.normal(size=200) + luck + seed)
        verdicts.append(judge_groups(a, b, qppo.CVaR(0.2))["verdict"] != "level")
    assert np.mean(verdicts) <= (0.07 if trials > 40 else 0.125)
    assert judge_groups(a + 5, b, qppo.CVaR(0.2))["verdict"] == "better"
