import contextlib
import json
import shlex
import struct
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import pytest

import qppo_lightning as qppo
from qppo_lightning.config.parse import parse_words

ROOT = Path(__file__).parent.parent
SMALL = {
    "env": "zero_mean",
    "episodes": 1024,
    "evaluation.episodes": 400,
    "evaluation.validation_episodes": 100,
    "evaluation.validations": 2,
    "wandb.mode": "disabled",
}
EXAMPLE_FILES = {
    "allocation": ROOT / "examples/prices.csv",
    "inventory_history": ROOT / "examples/sales.csv",
    "portfolio_history": ROOT / "examples/prices.csv",
    "replenishment": ROOT / "examples/sales.csv",
}
TERMS = {
    "replenishment": {"env.lead_time": 2, "env.holding_cost": 0.2, "env.shortage_cost": 1},
    "allocation": {"env.fee": 0.001},
}
FIXED = {"batch_episodes": 256, "warmup_episodes": 256, "group_size": 1, "bound_penalty": 0}
"""An algorithm's settings that would else adapt, or add a term to its loss."""
ONE_PASS = {**FIXED, "epochs": 1, "minibatch_episodes": 64, "entropy_bonus": 0, "target_kl": None}
ALGORITHMS = ("qppo", "qpo", "qppo_gae", "ppo", "reinforce", "spsa")


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def summary(self):
        """That of a sheet, whose exit status says whether rows are held back."""
        assert self.out, self.err
        found = json.loads(self.out)
        assert self.status == 3 * bool(found["held_back"]), self.err
        return found


def small_run(out, dotted=None, **settings):
    env = {**(dotted or {}), **settings}.get("env")
    terms = TERMS.get(env, {}) if isinstance(env, str) else {}
    return qppo.train(SMALL, terms, dotted or {}, out=out, **settings)


def pasted(error):
    """The keys of the line with which a question ends."""
    assert "Check this line" in str(error), error
    return parse_words(shlex.split(str(error).splitlines()[-1]))


def words(dotted=None, **settings):
    return [f"{key}={value}" for key, value in {**SMALL, **(dotted or {}), **settings}.items()]


def spawn(*arguments):
    """`qppo` in a process of its own."""
    command = [sys.executable, "-m", "qppo_lightning", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    return subprocess.Popen(command, text=True, **pipes)


def finish(process):
    try:
        out, err = process.communicate(timeout=240)
    finally:
        process.kill()
    return Outcome(process.returncode, out, err)


def fit(module, **options):
    """Train under a plain Trainer, as a user's own program would."""
    import lightning

    quiet = {"enable_checkpointing": False, "enable_progress_bar": False, "logger": False}
    defaults = {"max_epochs": 1, "enable_model_summary": False, "accelerator": "cpu", **quiet}
    trainer = lightning.Trainer(**{**defaults, **options})
    trainer.fit(module)
    return trainer


def returns_of(simulator, actor, episodes=20_000, discount=0.99):
    from qppo_lightning.envs.seeding import Stream
    from qppo_lightning.evaluation.episodes import play

    task = qppo.Task(discount=discount)
    return play(simulator, actor, task, episodes, Stream.EVALUATION)["return"]


def greedy_returns(module, episodes=4_000):
    from qppo_lightning.rollouts.actors import greedy_actor

    return returns_of(module.simulator, greedy_actor(module.policy), episodes, module.task.discount)


def without_time(results):
    return {key: value for key, value in results.items() if key != "train_seconds"}


def wandb_records(run_folder):
    """The records of each offline W&B run in a folder, oldest run first."""
    from wandb.proto.wandb_internal_pb2 import Record

    runs = []
    for path in sorted(Path(run_folder).glob("wandb/offline-run-*/*.wandb")):
        data, position, pending, records = path.read_bytes(), 7, b"", []
        while position + 7 <= len(data):
            if (room := -position % 32768) in range(1, 7):
                position += room
                continue
            _, length, kind = struct.unpack_from("<IHB", data, position)
            pending += data[position + 7 : position + 7 + length]
            position += 7 + length
            if kind in (1, 4):  # a whole record, or its last part
                records.append(Record.FromString(pending))
                pending = b""
        runs.append(records)
    return runs


def wandb_items(items):
    return {".".join(i.nested_key) or i.key: json.loads(i.value_json) for i in items}


def wandb_history(records):
    return [wandb_items(r.history.item) for r in records if r.HasField("history")]


def wandb_summary(records):
    return {k: v for r in records for k, v in wandb_items(r.summary.update).items()}


@contextlib.contextmanager
def crashing_at(iteration):
    """The run inside must crash just before this training step's checkpoint."""
    from qppo_lightning.tracking.checkpoints import Checkpoints

    save = Checkpoints._save

    def crash(self, trainer, module):
        if module.progress.iterations == iteration:
            raise SystemError("crash")
        save(self, trainer, module)

    with mock.patch.object(Checkpoints, "_save", crash), pytest.raises(SystemError):
        yield
