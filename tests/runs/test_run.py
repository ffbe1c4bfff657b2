"""Training, the run folder, and the commands that read it."""

from pathlib import Path

import numpy as np
import pytest
import torch

import qppo_lightning as qppo
from qppo_lightning.runs.folder import RunFolder
from tests.helpers import ROOT, finish, fit, small_run, spawn, without_time, words


def test_a_normal_run_prints_its_results_and_nothing_from_libraries(monkeypatch, dead_address):
    monkeypatch.delenv("WANDB_MODE")  # no key and no terminal: it must choose offline itself
    monkeypatch.setenv("WANDB_BASE_URL", dead_address)
    settings = [
        word for word in words({"env.horizon": 10}, env="portfolio5") if "wandb" not in word
    ]
    outcome = finish(spawn("train", *settings))
    assert outcome.status == 0
    (folder,) = Path("runs").iterdir()
    for expected in (
        "0.1-quantile",
        "95% interval",
        "CVaR",
        "markowitz",
        "equal_weights",
        str(folder),
    ):
        assert expected in outcome.out
    *progress, last = outcome.err.splitlines()
    assert all("/1,024 episodes" in line or "s so far" in line for line in progress), outcome.err
    assert "wandb sync" in last


def test_the_run_folder(portfolio_run):
    folder, results = portfolio_run.path, portfolio_run.results
    assert {path.name for path in (folder / "figures").iterdir()} == {
        "learning_curves.png", "policy.png", "return_kde.png",
    }  # fmt: skip
    for path in [*folder.glob("*.pt"), *folder.glob("checkpoints/*")]:
        assert torch.load(path, weights_only=True)["format_version"] == 10
    assert (results["train_episodes"], results["train_steps"]) == (1024, 10_240)
    for figures in (results, results["sampled"], *results["baselines"].values()):
        assert (figures["alpha"], figures["episodes"]) == (0.1, 400)
        low, high = figures["quantile_ci"]
        assert figures["cvar"] < figures["quantile"] < figures["mean"]
        assert low <= figures["quantile"] <= high
    assert RunFolder(folder).read_metrics()["episodes"].tolist() == [512, 1024]


def test_the_stored_config_repeats_the_run_and_another_seed_does_not(portfolio_run):
    settings = {"config": portfolio_run.path / "config.yaml", "wandb.mode": "disabled"}
    again, other = qppo.train(settings), qppo.train(settings, seed=1)
    assert without_time(again.results) == without_time(portfolio_run.results)
    assert other.results["quantile"] != again.results["quantile"]


def test_training_leaves_the_caller_s_random_state_and_threads_alone():
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    small_run("run", threads=threads + 1)
    assert torch.get_rng_state().equal(state)
    assert torch.get_num_threads() == threads


def test_nothing_is_overwritten(cli, portfolio_run):
    outcome = cli("train", f"out={portfolio_run.path}")
    assert outcome.status == 2
    assert "qppo resume" in outcome.err
    Path("notes").mkdir()
    Path("notes/mine.txt").touch()
    with pytest.raises(qppo.InputError, match="not empty"):
        small_run("notes")
    assert [path.name for path in Path("notes").iterdir()] == ["mine.txt"]
    assert RunFolder.create(None, "same").path != RunFolder.create(None, "same").path


def test_evaluate(cli, portfolio_run):
    run, results = portfolio_run.path, portfolio_run.results
    assert cli("evaluate", run).json.items() <= results.items()
    other = cli("evaluate", run, "episodes=50", "seed=3", "alpha=0.5").json
    assert (other["episodes"], other["alpha"]) == (50, 0.5)
    assert cli("evaluate", run, "env.fee=0.1").json["mean"] < results["mean"] - 1
    assert cli("evaluate", run, "env.horizon=3").json["mean"] != results["mean"]
    for bad in (["algo.lr=1"], ["env.drift=[1]", "env.covariance=[[1]]"], ["episodes=0"]):
        assert cli("evaluate", run, *bad).status == 2
    assert cli("evaluate", "nowhere").status == 2


def test_the_best_policy_is_the_best_in_validation():
    from qppo_lightning.envs.adapters.factory import as_simulator
    from qppo_lightning.envs.seeding import Stream
    from qppo_lightning.evaluation.episodes import play, summarise
    from qppo_lightning.rollouts.actors import greedy_actor

    run = small_run(
        "run", {"evaluation.validations": 4, "evaluation.deliver": "last"}, algo="reinforce"
    )
    scores = RunFolder(run.path).read_metrics()["validation/quantile"]
    actor = greedy_actor(qppo.load_policy(run.path, best=True))
    played = play(as_simulator("zero_mean"), actor, run.config, 100, Stream.VALIDATION)
    assert summarise(played["return"], 0.25)["quantile"] == pytest.approx(np.nanmax(scores))
    assert np.nanmax(scores) > np.nanmin(scores)
    final = play(as_simulator("zero_mean"), actor, run.config, 100, Stream.EVALUATION)
    assert not np.isin(final["return"], played["return"]).any()


def test_an_objective_made_in_python():
    run = small_run("run", objective=qppo.MeanCVaR(0.3, 0.2))
    assert run.results["alpha"] == 0.3
    with pytest.raises(qppo.InputError, match="Pass it again"):
        qppo.resume(run.path, episodes=2000)
    longer = qppo.resume(run.path, episodes=2000, objective=qppo.MeanCVaR(0.3, 0.2))
    assert longer.results["train_episodes"] == 2000


def test_list_and_export(cli, portfolio_run):
    names = [line.split()[0] for line in cli("list").out.splitlines()]
    assert {"qppo", "qppo_gae", "spsa", "inventory_multi", "gym:ID"} <= set(names)
    pytest.importorskip("onnx")
    exported = cli("export", portfolio_run.path, "out=policy.onnx").json
    assert exported["inputs"] == {"observation": ["batch", 30]}
    assert str(ROOT).encode() not in Path("policy.onnx").read_bytes()


def test_a_run_learns_the_weights_that_a_plain_trainer_would():
    run = small_run("run")
    module = qppo.make_module(config=run.path / "config.yaml")
    fit(module)
    torch.testing.assert_close(
        qppo.load_policy(run.path, best=False).state_dict(),
        module.policy.state_dict(),
        rtol=0,
        atol=0,
    )
