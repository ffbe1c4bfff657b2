"""Run folders of every released format. `recorded.json` holds what their own release gave."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qppo_lightning as qppo
from qppo_lightning.config.load import load_config
from qppo_lightning.io.files import read_tensors
from tests.helpers import ROOT, TERMS

FIXTURES = ROOT / "tests/fixtures"
RECORDED = sorted(path.parent for path in FIXTURES.glob("*/*/recorded.json"))
TRUST = "trust_code=true"
EARLIER_LEARNERS = {"format_1/prices", "format_1/sales", "format_2/sales", "format_9/mean_start"}
"""These go on under today's learner, so they do not end as under their own release."""


def close_to(recorded):
    """Another CPU rounds differently."""
    return recorded if isinstance(recorded, str) else pytest.approx(recorded, rel=1e-3, abs=1e-5)


def figures(results):
    return {key: results[key] for key in ("quantile", "mean", "cvar")}


@pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
@pytest.mark.parametrize("fixture", RECORDED, ids=lambda path: f"{path.parent.name}-{path.name}")
@pytest.mark.usefixtures("blank_pages")
def test_a_stored_run_gives_what_it_gave(cli, fixture):
    run = shutil.copytree(fixture, Path("run"))
    shutil.copy(FIXTURES / "format_1/sales/data/sales.csv", ".")
    recorded = json.loads((run / "recorded.json").read_text())

    policy = qppo.load_policy(run, ignore_limits=True)
    reads_data = policy.base_rule and not policy.base_rule.rule
    base_action = np.zeros(policy.action_space.shape) if reads_data else None
    action = policy.actor()(np.full(policy.observation_space.shape, 0.5), base_action=base_action)
    assert np.ravel(action).tolist() == close_to(np.ravel(recorded["predict"]).tolist())
    assert figures(cli("evaluate", run, TRUST).json) == close_to(recorded["evaluate"])
    best = cli("evaluate", run, "best=true", TRUST).json
    assert figures(best) == close_to(recorded["evaluate_best"])
    has_sheet = any(f"name: {env}" in (run / "config.yaml").read_text() for env in TERMS)
    words = [*recorded.get("act_words", ()), *["rule=policy", "accept=all"] * has_sheet]
    if any(word.startswith("rule=") for word in recorded.get("act_words", ())):
        words.remove("rule=policy")
    decision = cli("act", run, *words).json if "act" in recorded else {}
    for key, value in recorded.get("act", {}).items():
        assert decision[key] == close_to(value)
    for column, values in recorded.get("sheet", {}).items():
        assert pd.read_csv(decision["file"])[column].tolist() == close_to(values)
    assert cli("report", run).status == 0
    assert "1 finished run" in Path("report.html").read_text()
    assert cli("resume", run, TRUST).status == 0  # finished, so it only prints its results

    rows = (run / "metrics.csv").read_text()
    resumed = qppo.resume(run, episodes=384, trust_code=True)
    assert resumed.results["train_episodes"] == 384
    assert (run / "metrics.csv").read_text().startswith(rows)
    if fixture.relative_to(FIXTURES).as_posix() in EARLIER_LEARNERS:
        return
    assert figures(resumed.results) == close_to(recorded["resumed"])
    # A portfolio's first bias shifts all scores of a softmax alike. Its gradient is rounding alone,
    # which Adam turns into full steps that differ from one CPU to another.
    first = int("name: allocation" in (run / "config.yaml").read_text())
    bias = qppo.load_policy(run, ignore_limits=True).network.output.bias.tolist()
    assert bias[first:] == close_to(recorded["resumed_bias"][first:])


def test_a_run_that_stopped_while_it_trained_for_the_mean_goes_on_for_its_objective():
    run = shutil.copytree(FIXTURES / "format_9/mid_phase", Path("run"))
    rows = (run / "metrics.csv").read_bytes()
    results = qppo.resume(run).results
    assert results["train_episodes"] == load_config({"config": run / "config.yaml"}).episodes
    assert (run / "metrics.csv").read_bytes().startswith(rows)


def test_a_run_that_lacks_later_settings_opens_whole(cli):
    folder = shutil.copytree(FIXTURES / "format_1/simulated", Path("old"))
    stored = json.loads((folder / "results.json").read_text())
    assert cli("evaluate", folder).json["mean"] == close_to(stored["mean"])
    assert qppo.resume(folder, episodes=1024).results["train_episodes"] == 1024


@pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")
def test_a_stored_run_opens_though_a_new_run_would_be_asked_about_its_file(cli):
    run = shutil.copytree(FIXTURES / "format_3/shop", Path("run"))
    sales = pd.read_csv(run / "data/sales.csv", index_col=0) + 50
    sales.iloc[1::2, 0] = np.nan
    sales.to_csv(run / "data/sales.csv")
    sales.to_csv("copy.csv")
    assert "Set empty_cells=" in cli("inspect", "copy.csv", "kind=demand").err
    assert cli("evaluate", run).json["limit"]["of"] == "window_fill_rate"
    env = read_tensors(max(run.glob("checkpoints/*")))["hyper_parameters"]["env"]
    env.update(file="run/data/sales.csv", items=None)
    assert qppo.Pathwise(env).simulator.table.values.iloc[1, 0] == 0
