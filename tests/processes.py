"""Processes for tests of signals and ranks.

They fork from the server that sweeps use, since loading the libraries takes most of ten seconds.
"""

import multiprocessing
import os
import signal
import sys
import tempfile
import time
from pathlib import Path

import psutil

from qppo_lightning.studies import pool
from tests.helpers import Outcome


class Forked:
    """Runs `function(*arguments)` as a program whose exit status it returns."""

    def __init__(self, function, *arguments, **variables):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(pool._PRELOADED)
        self.streams = Path(tempfile.mkdtemp(dir=".")).resolve()
        environment = {k: v for k, v in {**os.environ, **variables}.items() if v is not None}
        self.process = context.Process(
            target=_as_program, args=(function, arguments, environment, self.streams)
        )
        self.process.start()
        self.handle = psutil.Process(self.process.pid)

    def wait_until(self, condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert self.process.is_alive(), self.finish()
            assert time.monotonic() < deadline
            time.sleep(0.01)

    def finish(self, *signals):
        for number in signals:
            self.handle.send_signal(number)
        self.process.join(240)
        self.process.kill()
        texts = [(self.streams / name).read_text() for name in ("1", "2")]
        return Outcome(self.process.exitcode, *texts)


def paused(*arguments):
    """`qppo`, suspended in its eighth training step, before that step's checkpoint.

    A test then signals a run that is under way, however fast the machine is. SIGCONT lets it go on.
    """
    forked = Forked(_pausing, *map(str, arguments))
    forked.wait_until(lambda: forked.handle.status() == psutil.STATUS_STOPPED)
    return forked


def _as_program(function, arguments, environment, streams):
    os.environ.clear()
    os.environ.update(environment)
    for descriptor in (1, 2):
        os.dup2(os.open(streams / str(descriptor), os.O_WRONLY | os.O_CREAT), descriptor)
    sys.exit(function(*arguments))


def endless_sweep():
    pool._PRELOADED = []  # its run then shows at once, as it loads the libraries itself
    pool.run_locally([["env=zero_mean", "episodes=1e9", "wandb.mode=disabled"]], Path("all"))


def hanging_run():
    from qppo_lightning.runs.api import make_module

    make_module({"env.horizon": 5, "env.workers": 2}, env="tests.light_envs:Hanging")


def _pausing(*arguments):
    from qppo_lightning.cli import main
    from qppo_lightning.tracking.checkpoints import Checkpoints

    def pause(self, trainer, module, *rest):
        if module.progress.iterations == 8:
            signal.raise_signal(signal.SIGSTOP)

    Checkpoints.on_train_batch_end = pause
    return main(arguments)
