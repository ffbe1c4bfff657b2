"""The steps and seconds until a policy has come 95% of the way to the best one known.

The way begins at an untrained policy. Our clock includes validation, which a run needs, and the
peers are scored off the clock.
"""

import argparse
import contextlib
import tempfile
import time
from typing import Any

import gymnasium
import torch
from lightning.pytorch import Callback
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env

import qppo_lightning as qppo
from benchmarks.pages import table, write_block
from benchmarks.problems_peer import score
from benchmarks.targets import PROBLEMS, Problem

PEERS = {"SB3's PPO": PPO, "SB3's SAC": SAC}
_SECONDS_BETWEEN_SCORES, _EPISODES, _SEED = 5, 200, 10**6


class ArrivedError(Exception):
    """Ends a learner's training, at the goal or when its time is up."""


class Watch(Callback):
    def __init__(self, goal: float, most_seconds: float) -> None:
        self.goal, self.most_seconds = goal, most_seconds
        self.started = 0.0
        self.steps: dict[int, int] = {}
        self.cell = "not within its budget"

    def note(self, value: float, steps: int) -> None:
        seconds = time.perf_counter() - self.started
        if seconds > self.most_seconds:
            self.cell = f"not in {self.most_seconds:.0f} s"
            raise ArrivedError
        if value >= self.goal:
            self.cell = f"{steps:,} steps, {seconds:.0f} s"
            raise ArrivedError

    def on_train_start(self, *_: Any) -> None:
        self.started = self.started or time.perf_counter()

    def on_validation_end(self, trainer: Any, module: Any) -> None:
        self.steps[id(module)] = module.progress.env_steps
        value = float(module.objective.value(module.validations.recent[-1]))
        self.note(value, sum(self.steps.values()))


class PeerWatch(BaseCallback):
    def __init__(self, problem: Problem, watch: Watch) -> None:
        super().__init__()
        self.problem, self.watch = problem, watch
        self.scored = watch.started = time.perf_counter()

    def _on_step(self) -> bool:
        if (now := time.perf_counter()) > self.scored + _SECONDS_BETWEEN_SCORES:
            value = score(
                self.problem,
                lambda x: self.model.predict(x, deterministic=True)[0],
                _EPISODES,
                _SEED,
            )
            self.scored = time.perf_counter()
            self.watch.started += self.scored - now
            self.watch.note(value, self.num_timesteps)
        return True


def arrival(problem: Problem, learner: str, watch: Watch) -> str:
    with contextlib.suppress(ArrivedError), tempfile.TemporaryDirectory() as out:
        if learner not in PEERS:
            quiet = ("wandb.mode=disabled", "trainer.enable_progress_bar=false")
            qppo.train(*problem.words(learner), *quiet, out=out, callbacks=watch)
            return watch.cell
        env = make_vec_env(lambda: gymnasium.make(problem.env_id), 1, seed=0)
        if PEERS[learner] is SAC and not isinstance(env.action_space, gymnasium.spaces.Box):
            return ""
        PEERS[learner]("MlpPolicy", env, seed=0, device="cpu").learn(
            10**9, PeerWatch(problem, watch)
        )
    return watch.cell


def main() -> None:
    known = [name for name, own in PROBLEMS.items() if own.best_known is not None]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=known, default=known)
    parser.add_argument("--seconds", type=float, default=300, help="the most for each learner")
    options, learners, rows = parser.parse_args(), ["auto", "qppo_gae", *PEERS], []
    torch.set_num_threads(1)
    for name in options.only:
        problem = PROBLEMS[name]
        assert problem.best_known is not None
        act = qppo.make_module(*problem.words("qppo_gae")).policy.predict
        if not any(key.startswith("policy.observe") for key in problem.keys):
            goal = 0.95 * problem.best_known + 0.05 * score(problem, act, 2_000, _SEED)
            cells = [arrival(problem, own, Watch(goal, options.seconds)) for own in learners]
            rows.append([name, f"{goal:.4g}", *cells])
    header = ["Problem", "95% of the way", "`auto`", "`qppo_gae`", *PEERS]
    write_block("docs/speed.md", "arrival", table(header, rows))


if __name__ == "__main__":
    main()
