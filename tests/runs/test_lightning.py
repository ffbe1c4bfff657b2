"""Lightning's own ways: checkpoints, callbacks, loggers, global flags and devices."""

import json
import os
from pathlib import Path
from unittest import mock

import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import qppo_lightning as qppo
from tests.helpers import (
    ALGORITHMS,
    ROOT,
    fit,
    small_run,
    wandb_history,
    wandb_records,
    wandb_summary,
)
from tests.limited import Stake
from tests.toys import GaussianWalk


@pytest.mark.parametrize("algo", [*ALGORITHMS, "pathwise"])
def test_a_checkpoint_rebuilds_its_task_and_network(algo):
    given = {
        "env.horizon": 5,
        "policy.widths": [7],
        "algo.batch_episodes": 32,
        "algo.warmup_episodes": 8,
    }
    given.update({"algo.plus": True} if algo == "spsa" else {})
    module = qppo.make_module(given, algo=algo, env="portfolio3", alpha=0.4, episodes=32)
    fit(module).save_checkpoint("saved.ckpt")
    torch.load("saved.ckpt", weights_only=True)
    loaded = type(module).load_from_checkpoint("saved.ckpt")
    assert (loaded.task.alpha, loaded.simulator.horizon) == (0.4, 5)
    assert (loaded.config, loaded.progress) == (module.config, module.progress)
    torch.testing.assert_close(loaded.policy.state_dict(), module.policy.state_dict())


def test_an_environment_that_python_made_is_asked_for_again():
    module = qppo.QPPO(GaussianWalk(), task=qppo.Task(episodes=32), objective=qppo.CVaR(0.3))
    fit(module).save_checkpoint("saved.ckpt")
    with pytest.raises(qppo.InputError, match=r"load_from_checkpoint\(PATH, env="):
        qppo.QPPO.load_from_checkpoint("saved.ckpt")
    objective = qppo.QPPO.load_from_checkpoint("saved.ckpt", env=GaussianWalk()).objective
    assert (type(objective), objective.alpha) == (qppo.CVaR, 0.3)


def test_train_takes_callbacks_and_loggers_and_leaks_no_flag():
    stop = EarlyStopping("episodes", mode="max", check_on_train_epoch_end=True)
    saver, logger = ModelCheckpoint("mine"), CSVLogger("logs")
    small_run("run", {"trainer.deterministic": True}, callbacks=[stop, saver], logger=logger)
    assert stop.best_score == 1024
    assert qppo.QPPO.load_from_checkpoint(saver.best_model_path).progress.episodes == 1024
    assert "train/quantile" in Path(logger.log_dir, "metrics.csv").read_text()
    assert not torch.are_deterministic_algorithms_enabled()
    assert "CUBLAS_WORKSPACE_CONFIG" not in os.environ


def test_mps_is_refused_with_what_to_set():
    module = qppo.make_module(env="zero_mean")
    module.trainer = mock.Mock(**{"strategy.root_device": torch.device("mps")})
    with pytest.raises(qppo.InputError, match='accelerator="cpu"'):
        module.setup("fit")


def test_the_notebook_runs_and_logs_to_the_run_that_it_opened():
    names = {}
    for cell in json.loads((ROOT / "examples/notebook.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    (records,) = wandb_records(".")
    assert wandb_summary(records)["batches"] == len(names["means"].values) > 1
    assert any("train/quantile" in row for row in wandb_history(records))
    assert not wandb_records(names["run"].path)


@pytest.mark.parametrize("own_trainer", [False, True])
def test_lightning_s_callbacks_watch_the_validation(own_trainer):
    class Count(Callback):
        def on_validation_end(self, trainer, module):
            seen.append(float(trainer.callback_metrics["validation/cvar"]))

    seen, task = [], {"algo": "qpo", "episodes": 20_000, "evaluation.validations": 20}
    stop = EarlyStopping("validation/quantile", min_delta=100, patience=2, mode="max")
    save = ModelCheckpoint("saved", monitor="validation/cvar", mode="max")
    if own_trainer:
        module = qppo.make_module(task, env="zero_mean")
        fit(module, callbacks=[Count(), stop, save], enable_checkpointing=True)
        episodes = module.progress.episodes
    else:
        episodes = small_run("run", task, callbacks=[Count(), stop, save]).results["train_episodes"]
    assert len(seen) == 3
    assert 3_000 <= episodes < 4_000
    assert float(save.best_model_score) == max(seen)
    assert qppo.QPO.load_from_checkpoint(save.best_model_path).progress.episodes <= episodes


@pytest.mark.parametrize("algo", [*ALGORITHMS, "pathwise", "pgpe", "replay"])
def test_a_class_has_the_defaults_that_train_gives_it(algo):
    made = qppo.make_module(algo=algo, env=Stake)
    plain = type(made)(Stake())
    assert (plain.config, plain.policy.config) == (made.config, made.policy.config)
