"""For two ranks: fits every algorithm under a user's own Trainer and saves what each rank has."""

import os
from pathlib import Path

import torch
from lightning.pytorch import Callback

import qppo_lightning as qppo
from tests.helpers import ALGORITHMS, fit, small_run


def train(algo, env, **budget):
    module = qppo.make_module({"env.horizon": 4}, algo=algo, env=env, **budget or {"episodes": 512})
    module.simulator.ends = os.environ["RANK"] == "1"  # only `RarelyEnds` heeds it
    drawn, finish = [], module.finish_iteration
    module.finish_iteration = lambda episodes: (
        drawn.append(episodes["observation"]) or finish(episodes)
    )
    fit(module, devices=2, strategy="ddp")
    return {"state": module.state_dict(), "drawn": drawn[0]}


class NoteThreads(Callback):
    def on_train_batch_end(self, trainer, *_):
        Path(f"threads{trainer.global_rank}").write_text(str(torch.get_num_threads()))


def main():
    race = {"algo": "auto", "algo.entrants": ["tests.runs.test_race:Broken", "pgpe", "ppo"]}
    small_run("run", race, env="tests.toys:Level", threads=3, episodes=256, callbacks=NoteThreads())
    os.environ["OMP_NUM_THREADS"] = "1"
    envs = ("portfolio5", "gym:tests.toys:Strict-v0")
    seen = {f"{algo} {env}": train(algo, env) for algo in ALGORITHMS for env in envs}
    seen["pathwise"] = train("pathwise", "portfolio5")
    seen["pgpe"] = train("pgpe", "portfolio5")
    seen["replay"] = train("replay", "portfolio5", episodes=512, **{"algo.updates": 8})
    seen["limited"] = train("pathwise", "portfolio5", episodes=512, limit={"floor": 0})
    seen["rare ends"] = train("ppo", "tests.toys:RarelyEnds")
    small = {"algo.batch_episodes": 16, "algo.epochs": 1, "evaluation.validation_episodes": 20}
    seen["open-ended"] = train("qppo_gae", "tests.toys:Level", patience=1, **small)
    torch.save(seen, f"rank{os.environ['RANK']}.pt")
    torch.distributed.destroy_process_group()
