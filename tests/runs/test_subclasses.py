import dataclasses
import sys
from pathlib import Path

import pytest
import torch

import qppo_lightning as qppo
from examples.return_capping import ReturnCapping
from qppo_lightning.config.load import load_config
from tests.helpers import fit, small_run, without_time, words

CAPPING = "examples.return_capping:ReturnCapping"


@pytest.mark.parametrize("env", ["inventory_merton", "gym:CartPole-v1"])
def test_a_subclass_has_its_parents_defaults_but_for_its_own(env):
    own, parent = (load_config({"algo": algo, "env": env}) for algo in (CAPPING, "qppo_gae"))
    expected = {**dataclasses.asdict(parent.algo), "smoothing": 0.0, "min_cap": None}
    assert dataclasses.asdict(own.algo) == expected
    assert (own.policy, own.episodes) == (parent.policy, parent.episodes)


def test_a_class_from_python_trains_as_its_parent_and_resumes():
    steps = []

    class Counting(qppo.PPO):
        def optimize(self, loss):
            steps.append(loss)
            super().optimize(loss)

    own, parent = small_run("own", algo=Counting), small_run("parent", algo=qppo.PPO)
    assert without_time(own.results) == without_time(parent.results)
    assert parent.config.algo_name == "ppo"
    assert qppo.evaluate("own")["objective"] == "mean"
    before = len(steps)
    qppo.resume("own", algo=Counting, episodes=1280)
    assert len(steps) > before > 0
    with pytest.raises(qppo.InputError, match="cannot go on with"):
        qppo.resume("own", algo=ReturnCapping)


@pytest.mark.usefixtures("blank_pages")
def test_only_training_imports_the_class(cli, monkeypatch, tmp_path):
    Path("own_algo.py").write_text("from examples.return_capping import ReturnCapping as Mine\n")
    monkeypatch.syspath_prepend(tmp_path)
    for cap in (-3, -2):
        given = words(
            {"algo.min_cap": cap, "limit.floor": -99},
            algo="own_algo:Mine",
            out=f"runs/{cap}",
            episodes=256,
        )
        assert "Verdict" in cli("train", *given).out
    del sys.modules["own_algo"]
    assert cli("evaluate", "runs/-2").status == cli("report", "runs").status == 0
    assert "own_algo:Mine algo.min_cap=-3" in Path("report.html").read_text()
    assert "own_algo" not in sys.modules
    assert cli("resume", "runs/-2", "episodes=512", "algo=own_algo:Mine").status == 0

    del sys.modules["own_algo"]
    Path("own_algo.py").rename("runs/-2/own_algo.py")
    monkeypatch.syspath_prepend(tmp_path / "runs/-2")
    assert "never executed" in cli("resume", "runs/-2", "trust_code=true").err
    assert "own_algo" not in sys.modules


def test_the_examples_rewards_add_up_to_the_capped_return(monkeypatch):
    module, seen = qppo.make_module(algo=CAPPING, env="zero_mean", episodes=256, discount=0.9), []
    monkeypatch.setattr(module, "clipped_update", lambda episodes, *_: seen.append(episodes))
    fit(module)
    (capped,), cap = seen, module.diagnostics["cap"]
    total = (capped["next", "reward"] * 0.9 ** capped["time"]).sum(1) + cap.clamp(max=0)
    assert torch.allclose(total, capped["next", "return"][:, -1].minimum(cap), atol=1e-4)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("algo=nowhere:Mine", "cannot be imported"),
        ("algo=tests.bodies:Recall", "must be a subclass"),
        ("algo=qppo_lightning.algorithms.actor_critic:ActorCritic", "must define"),
        (f"algo={CAPPING} algo.min_kap=1", "Did you mean algo.min_cap"),
    ],
)
def test_a_bad_class_is_refused(cli, keys, cause):
    outcome = cli("train", *keys.split())
    assert (outcome.status, cause in outcome.err) == (2, True)
