"""The copies of a Gymnasium environment, shared out among processes (`env.workers`).

Gymnasium's own vector environment needs a process for each copy, and `multiprocessing` would run
the user's script again in each. Run as a module, this file is one worker.
"""

import contextlib
import os
import pickle
import random
import subprocess
import sys
import threading
import time
import traceback
import weakref
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import cloudpickle
import gymnasium
import numpy as np

from qppo_lightning.envs.adapters.copies import Copies, Env, Outcome
from qppo_lightning.errors import InputError, QppoError, RunError

Worker = subprocess.Popen[bytes]


class CopiesInWorkers(Copies):
    """Copy i lives in worker i mod N, so each episode is the same as in one process."""

    def __init__(self, makers: Sequence[Callable[[], Env]], masks: bool, count: int) -> None:
        super().__init__(makers, masks)
        self.count = count
        self._workers: list[Worker] = []
        weakref.finalize(self, _stop, self._workers)

    def reset(self, seeds: dict[int, int]) -> dict[int, Outcome]:
        if not self._workers:
            self._start()
        return self._ask("reset", seeds)

    def step(self, actions: dict[int, Any], summed: Collection[str]) -> dict[int, Outcome]:
        return self._ask("step", actions, summed)

    def generators(self, indices: Iterable[int]) -> dict[int, Any]:
        return self._ask("generators", dict.fromkeys(indices))

    def close(self) -> None:
        _stop(self._workers)

    def _start(self) -> None:
        registered = {}
        for name, spec in gymnasium.registry.items():  # a program may have registered its own
            with contextlib.suppress(Exception):
                registered[name] = cloudpickle.dumps(spec)
        try:
            pickled_copies = cloudpickle.dumps(Copies(self.makers, self.masks))
        except Exception as error:
            raise InputError(
                f"env.workers cannot send the env function to a process: {error}."
            ) from None
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        for number in range(self.count):
            # In a session of its own, Ctrl-C does not reach it in mid-step.
            command = [sys.executable, "-m", __name__, str(os.getpid())]
            self._workers.append(subprocess.Popen(command, **pipes, start_new_session=True))
            self._send(number, (sys.path, registered, pickled_copies))

    def _ask(self, method: str, by_copy: dict[int, Any], *rest: Any) -> dict[int, Any]:
        try:
            for number in range(self.count):
                own = {i: value for i, value in by_copy.items() if i % self.count == number}
                self._send(number, (method, own, *rest))
            answers = [self._receive(number) for number in range(self.count)]
        except BaseException:
            self.close()
            raise
        return {index: answers[index % self.count][index] for index in by_copy}

    def _send(self, number: int, message: Any) -> None:
        pipe: Any = self._workers[number].stdin
        with contextlib.suppress(BrokenPipeError):  # a dead worker is named when it fails to answer
            pickle.dump(message, pipe)
            pipe.flush()

    def _receive(self, number: int) -> dict[int, Outcome]:
        worker: Any = self._workers[number]
        name = f"Environment worker {number + 1} of {self.count} (process {worker.pid})"
        try:
            answer = pickle.load(worker.stdout)
        except (EOFError, pickle.UnpicklingError):
            raise RunError(f"{name} died with status {worker.wait()}.") from None
        if isinstance(answer, QppoError):
            raise answer
        if isinstance(answer, str):
            raise RunError(f"{name} failed:\n{answer}")
        return answer


def _stop(workers: list[Worker]) -> None:
    while workers:
        worker = workers.pop()
        with contextlib.suppress(subprocess.TimeoutExpired, OSError):
            worker.communicate(timeout=3)  # it closes its copies and ends when its input closes
        worker.kill()
        worker.wait()


def _exit_with(parent: int) -> None:
    """An environment that hangs would never notice that the worker's input has closed."""
    while os.getppid() == parent:
        time.sleep(1)
    time.sleep(1)  # for a sound one to close its copies
    os._exit(1)


def _seed_globals(seeds: dict[int, int]) -> None:
    """Copies that seed a global generator as they are made would draw alike in every worker."""
    entropy = np.random.SeedSequence([*seeds, *seeds.values()]).generate_state(1)
    random.seed(int(entropy[0]))
    np.random.seed(entropy)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(int(entropy[0]))


def _serve() -> None:
    if os.name == "posix":
        threading.Thread(target=_exit_with, args=[int(sys.argv[1])], daemon=True).start()
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # an environment may print
    sys.path[:], registered, pickled_copies = pickle.load(requests)
    for name in registered.keys() - gymnasium.registry.keys():
        with contextlib.suppress(Exception):
            gymnasium.registry[name] = pickle.loads(registered[name])
    with (
        contextlib.closing(pickle.loads(pickled_copies)) as copies,
        contextlib.suppress(EOFError, BrokenPipeError),
    ):
        while True:
            method, *arguments = pickle.load(requests)
            try:
                if method == "reset":
                    _seed_globals(*arguments)
                answer = getattr(copies, method)(*arguments)
            except Exception as error:
                answer = error if isinstance(error, QppoError) else traceback.format_exc()
            pickle.dump(answer, answers)
            answers.flush()


if __name__ == "__main__":
    _serve()
