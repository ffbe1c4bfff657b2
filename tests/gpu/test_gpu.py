"""What only a CUDA device can check. `make test-gpu` runs these."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.fabric.plugins.environments.lightning import find_free_network_port
from torch import nn

import qppo_lightning as qppo
from examples.battery import Battery
from examples.hedging import Hedging
from examples.reservoir import make_env
from qppo_lightning.io.files import read_json
from tests.helpers import ALGORITHMS, EXAMPLE_FILES, crashing_at, small_run, words
from tests.limited import Stake

pytestmark = [pytest.mark.gpu, pytest.mark.filterwarnings("ignore::qppo_lightning.QppoWarning")]
CUDA = {"trainer.accelerator": "cuda"}
PRECISIONS = ["32-true", "bf16-mixed", "16-mixed"]


def on_gpu(keys=(), out="run", **settings):
    before = torch.cuda.memory_stats().get("allocation.all.allocated", 0)
    run = small_run(out, {**CUDA, "episodes": 256, **dict(keys)}, **settings)
    assert torch.cuda.memory_stats()["allocation.all.allocated"] > before + 100
    assert run.results["device"] == "cuda"
    return run


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("algo", [*ALGORITHMS, "pathwise", "pgpe", "replay", "auto"])
@pytest.mark.parametrize("env", ["portfolio5", "inventory_multi"])
def test_every_algorithm_trains_in_every_precision(env, algo, precision):
    keys = {"trainer.precision": precision, "env.horizon": 12, "algo.batch_episodes": 32}
    run = on_gpu(keys, env=env, algo=algo, episodes=2048, seed=1)
    assert qppo.load_policy("run", best=False).network.output.bias.any()
    assert qppo.evaluate("run")["quantile"] == run.results["quantile"]


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("algo", ["qppo", "qppo_gae"])
def test_the_narrowest_reward_is_learned(algo, precision):
    run = on_gpu({"trainer.precision": precision}, algo=algo, episodes=50_000)
    assert run.results["accuracy"] > 0.8  # a third at random


@pytest.mark.parametrize("env", EXAMPLE_FILES)
def test_the_environments_on_data_train(env):
    assert on_gpu({"env.file": EXAMPLE_FILES[env]}, env=env).results["holdout"]["rows"]


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize(
    "keys",
    [
        {"env": "gym:examples.extending:TMaze-v0", "policy.body": "lstm"},
        {"env": "gym:examples.extending:Spot-v0", "policy.body": "cnn"},
        {"env": "gym:examples.extending:Courier-v0"},
        {"env": "examples.masked:Cargo", "env.horizon": 10},
        {"env": "gym:examples.extending:Workshop-v0", "limit.of": "power", "limit.ceiling": 9},
        {"env": "examples.battery:Battery", "objective": "examples.objectives:MostlyTail"},
        {"env": "examples.reservoir:make_env", "base_rule": "examples.reservoir:quarter"},
        {"env": "inventory_uniform", "algo": "qppo_gae", "base_rule": "capped_base_stock"},
        {"env": "inventory_periodic", "algo": "pathwise", "base_rule": "seasonal"},
        {"env": "portfolio3", "algo": "qppo", "base_rule": "markowitz", "limit.floor": -99},
        {"env": "examples.retirement:Retirement", "algo": "pathwise", "objective": "mean"}
        | {"limit.of": "final_wealth", "limit.floor": -999},
    ],
    ids=lambda keys: keys["env"],
)
def test_the_manual_s_examples_train(keys, precision):
    assert np.isfinite(on_gpu({**keys, "trainer.precision": precision}).results["mean"])


def test_a_simulator_and_a_rule_that_know_only_the_cpu_train():
    rule = qppo.Rule(lambda seen: torch.from_numpy(seen.numpy() + 2))
    keys = {"limit.floor": -5, "base_rule": "two"}
    run = on_gpu(keys, env=Stake, algo="pathwise", objective="mean", baselines={"two": rule})
    assert qppo.load_policy(run.path, False, base_rule=rule, ignore_limits=True).predict([0]) != 2


@pytest.mark.parametrize(("kind", "algo"), [(Battery, "qppo_gae"), (Hedging, "pathwise")])
def test_a_simulator_may_ask_for_the_gpu(kind, algo):
    devices = set()

    class Noting(kind):
        runs_on_gpu = True

        def step(self, action):
            devices.add(action.device.type)
            return super().step(action)

    on_gpu(env=Noting, algo=algo)
    assert devices == {"cpu", "cuda"}  # the final evaluation is on the CPU


def test_a_torchrl_environment_on_the_gpu_trains():
    env = qppo.make_env("zero_mean", 64, device="cuda")
    assert on_gpu(env=env).results["independent_episodes"] == 400


def test_episodes_stay_on_the_gpu():
    module = qppo.make_module(env="portfolio5").cuda()
    episodes = module.collector.sample(8, torch.Generator("cuda"))
    assert all(value.is_cuda for value in episodes.values(True, True))


class Recurrent(nn.Module):
    def __init__(self, observation_space):
        super().__init__()
        self.gru = nn.GRU(1, 4, num_layers=2, dropout=0.5, batch_first=True)

    def forward(self, observations):
        return self.gru(observations[..., None])[0][:, -1]


def test_a_body_with_a_gru_trains_without_dropout():
    on_gpu({"policy.body": Recurrent}, env=make_env)
    policy = qppo.load_policy("run", body=Recurrent).cuda()
    assert policy.predict([3]) == policy.predict([3])


def test_the_gpu_is_taken_only_for_a_reason(cli):
    assert " s on cpu." in cli("train", *words()).out
    assert " s on cuda (" in cli("train", *words({"trainer.devices": 1})).out
    spot = words({"policy.body": "cnn"}, env="gym:examples.extending:Spot-v0", episodes=64)
    assert " s on cuda (" in cli("train", *spot).out


@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("accelerator", ["cuda", "cpu"])
def test_a_run_resumes_on_either_device(accelerator, precision):
    keys = {**CUDA, "trainer.precision": precision, "checkpoint_seconds": 0, "algo": "qppo_gae"}
    with crashing_at(2):
        small_run("run", keys)
    results = qppo.resume("run", trainer={"accelerator": accelerator}).results
    assert (results["train_episodes"], results["device"]) == (1024, accelerator)


def test_a_full_gpu_is_named(cli, monkeypatch):
    monkeypatch.setattr(qppo.QPPO, "collect", lambda _: torch.empty(2**42, device="cuda"))
    outcome = cli("train", *words(CUDA))
    assert (outcome.status, "GPU ran out of memory" in outcome.err) == (1, True)


def test_a_sweep_gives_each_run_a_gpu(cli):
    Path("sweep.yaml").write_text("method: grid\nparameters: {seed: {values: [0, 1]}}")
    outcome = cli("sweep", "sweep.yaml", "out=all", *words(CUDA))
    assert outcome.status == 0, outcome.err
    assert f"; {min(torch.cuda.device_count(), os.cpu_count())} at a time" in outcome.err
    assert [read_json(own)["device"] for own in Path("all").glob("*/results.json")] == ["cuda"] * 2


def world_size():
    return torch.load(max(Path("run/checkpoints").glob("*.ckpt")), "cpu")["world_size"]


@pytest.mark.parametrize("algo", ["qppo", "qppo_gae", "pathwise"])
def test_two_tasks_of_srun_train_together_on_one_gpu_or_two(algo):
    keys = words({"env.horizon": 6, "limit.floor": -50}, env="inventory_uniform", algo=algo)
    command = [sys.executable, "-m", "qppo_lightning", "train", *keys, "out=run"]
    job = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_JOB_GPUS": "0", "GLOO_SOCKET_IFNAME": "lo"}
    job["MASTER_PORT"] = str(find_free_network_port())
    tasks = [
        subprocess.Popen(command, env={**os.environ, **job, "SLURM_PROCID": n, "SLURM_LOCALID": n})
        for n in "01"
    ]
    try:
        assert [task.wait(240) for task in tasks] == [0, 0]
    finally:
        for task in tasks:
            task.kill()
    assert (read_json(Path("run/results.json"))["device"], world_size()) == ("cuda", 2)


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("algo", [*ALGORITHMS, "pathwise", "pgpe", "replay", "auto"])
def test_two_gpus_train_together(algo, precision):
    keys = {"trainer.devices": 2, "trainer.precision": precision, "env.horizon": 12}
    on_gpu(keys, env="inventory_uniform", algo=algo)
    assert world_size() == 2
