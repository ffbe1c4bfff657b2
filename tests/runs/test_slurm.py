"""SLURM, as far as the variables that it sets can stand in for it."""

import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from lightning.fabric.plugins.environments.lightning import find_free_network_port

from qppo_lightning import QppoWarning, RunError
from qppo_lightning.io.files import read_json
from qppo_lightning.runs import devices, memory
from qppo_lightning.runs.clusters import SrunCluster
from qppo_lightning.runs.ranks import launched_processes
from qppo_lightning.studies import pool
from tests.helpers import ROOT, small_run, words

SRUN = """#!/usr/bin/env bash
export SLURM_NTASKS=2 SLURM_STEP_NUM_TASKS=2 SLURM_NNODES=1 SLURM_JOB_NAME=interactive
SLURM_PROCID=1 SLURM_LOCALID=1 "$@" &
SLURM_PROCID=0 SLURM_LOCALID=0 "$@" && wait $!
"""


@pytest.fixture
def slurm(monkeypatch):
    def set_variables(**values):
        for name, value in {"JOB_ID": 7, "JOB_NAME": "job", **values}.items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))

    return set_variables


def test_the_example_job_trains_in_two_tasks_under_a_limit(slurm, tmp_path):
    Path("srun").write_text(SRUN)
    Path("srun").chmod(0o755)
    slurm()
    search = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])
    env = {
        **os.environ,
        "PATH": search,
        "MASTER_PORT": str(find_free_network_port()),
        "GLOO_SOCKET_IFNAME": "lo",
    }
    keys = words({"env.horizon": 6, "limit.floor": -50}, env="inventory_uniform", algo="pathwise")
    subprocess.run(["bash", ROOT / "examples/slurm.sh", *keys], env=env, check=True, timeout=240)
    assert torch.load(max(Path("runs/cluster/checkpoints").glob("*.ckpt")))["world_size"] == 2
    assert read_json(Path("runs/cluster/results.json"))["limit"]["met"]


def test_a_stray_hpc_checkpoint_is_not_resumed(slurm):
    slurm(NTASKS=4, NNODES=1)  # a batch script that calls no srun
    Path("hpc_ckpt_1.ckpt").write_text("another program's")
    assert small_run("run").results["train_episodes"] == 1024


def test_tasks_may_be_spread_unevenly_and_a_shell_runs_alone(slurm, monkeypatch):
    slurm(STEP_NUM_TASKS=3, STEP_NUM_NODES=2, STEP_NODELIST="node[07-08]", PROCID=2)
    assert devices.process_count(devices.resolve_devices({})) == 3
    assert (SrunCluster().main_address, SrunCluster().node_rank()) == ("node07", 2)
    slurm(PTY_PORT=1)
    monkeypatch.setattr(os, "isatty", lambda _: True)
    assert launched_processes() is None


@pytest.mark.parametrize(("visible", "index"), [(1, 0), (4, 3)])
def test_each_task_takes_its_own_gpu(slurm, monkeypatch, visible, index):
    slurm(STEP_NUM_TASKS=4, NNODES=1, PROCID=3, LOCALID=3, JOB_GPUS=0)
    monkeypatch.setattr(devices, "_working_gpus", lambda _: visible)
    monkeypatch.setattr(devices.torch.cuda, "device_count", lambda: visible)
    monkeypatch.setattr(devices, "Trainer", dict)
    options = devices.make_trainer(devices.resolve_devices({"deterministic": True}), [])
    assert (options["accelerator"], options["devices"], options["num_nodes"]) == (
        "cuda",
        [index],
        4,
    )
    assert options["deterministic"] == "warn"
    assert options["strategy"].process_group_backend == ("gloo" if visible == 1 else None)


def test_a_job_whose_gpu_does_not_work_is_told(slurm, monkeypatch):
    slurm(GPUS_ON_NODE=1)
    monkeypatch.setattr(devices, "_working_gpus", lambda _: 0)
    with pytest.warns(QppoWarning, match="uses the CPU"):
        devices.resolve_devices({})


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_is_the_job_s_own(slurm, monkeypatch, line, file):
    Path(file).parent.mkdir(parents=True)
    Path(file).write_text(f"{2**30}\n")
    Path("groups").write_text(line)
    monkeypatch.setattr(memory, "_CGROUPS", Path())
    monkeypatch.setattr(memory, "_OWN_GROUPS", Path("groups"))
    assert memory.memory_limit() == 2**30
    slurm(MEM_PER_CPU=100, CPUS_ON_NODE=2)
    assert memory.memory_limit() == 200 * 2**20


@pytest.fixture
def four_gpus(monkeypatch):
    """Notes the devices on which memory is taken."""
    touched = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch, "ones", lambda _, device: touched.append(device) or torch.tensor(1))
    return touched


@pytest.mark.usefixtures("four_gpus")
def test_a_gpu_is_taken_only_for_a_reason(slurm):
    def taken(body="mlp", **settings):
        return devices.resolve_devices(settings, body)["accelerator"]

    assert taken() == taken("cnn", accelerator="cpu") == taken(precision="bf16-mixed") == "cpu"
    assert taken("cnn") == taken(devices=2) == taken(accelerator="auto") == "cuda"
    slurm(STEP_NUM_TASKS=2)
    assert taken() == "cpu"
    slurm(STEP_GPUS=0)
    assert taken() == "cuda"


@pytest.mark.usefixtures("four_gpus")
def test_a_full_gpu_is_an_error_and_a_sweep_runs_as_many_as_have_gpus(monkeypatch):
    assert [pool._fitting_on_gpus(own) for own in (1, 2, [0, 1], "auto")] == [4, 2, 1, 1]
    monkeypatch.setattr(torch, "ones", mock.Mock(side_effect=torch.OutOfMemoryError))
    with pytest.raises(RunError, match="GPU 0 is full"):
        devices.resolve_devices({"devices": 1})


def test_only_the_gpu_that_will_be_used_is_tried(four_gpus):
    devices.resolve_devices({"accelerator": "cpu"})
    devices.resolve_devices({"devices": [2]})
    assert four_gpus == ["cuda:2"]


@pytest.mark.usefixtures("four_gpus")
@pytest.mark.parametrize(
    ("slot", "wanted", "visible"),
    [(1, 1, "5,6,7,4"), (5, 1, "5,6,7,4"), (1, 2, "6,7,4,5"), (1, [0], "4,5,6,7")],
)
def test_jobs_spread_over_the_gpus(monkeypatch, slot, wanted, visible):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,6,7")
    pool._take_own_gpus(slot, wanted)
    assert os.environ["CUDA_VISIBLE_DEVICES"] == visible
