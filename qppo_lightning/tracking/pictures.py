"""The return KDE and the policy picture, in the run folder and in W&B."""

import time
from collections.abc import Mapping
from pathlib import Path

from lightning.pytorch import Callback, Trainer
from matplotlib.figure import Figure

from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.envs.rule import Rule
from qppo_lightning.evaluation.episodes import trace_episode
from qppo_lightning.figures.episodes import episode_figure
from qppo_lightning.figures.returns import kde_figure
from qppo_lightning.figures.style import render
from qppo_lightning.io.files import write_atomically
from qppo_lightning.tracking.course import Course
from qppo_lightning.tracking.wandb_log import WandbLog

_TIME_SHARE = 0.01


class Pictures(Callback):
    """Draws at the first validation, then at later ones while that costs little of the run."""

    def __init__(self, folder: Path, log: WandbLog, rules: dict[str, Rule], course: Course) -> None:
        self.course = course
        self.folder = folder
        self.wandb = log
        self.rules = rules
        self._began = self._next_time = time.monotonic()
        self._seconds = 0.0

    def on_validation_end(self, trainer: Trainer, module: Algorithm) -> None:
        started = time.monotonic()
        if trainer.should_stop or started < self._next_time:
            return
        traces = trace_episode(module.simulator, module.policy, self.rules, module.task)
        figures = {
            "return_kde": kde_figure({"policy": module.validations.recent[-1]}, module.task.alpha),
            "policy": episode_figure(traces),
        }
        self.publish(figures, self.course.progress.episodes)
        cost = time.monotonic() - started
        self._seconds += cost
        self._next_time = self._began + (self._seconds + cost) / _TIME_SHARE

    def publish(self, figures: Mapping[str, Figure], episodes: int) -> None:
        paths = {name: self.folder / f"{name}.png" for name in figures}
        for name, figure in figures.items():
            write_atomically(paths[name], render(figure))
        self.wandb.log_pictures(paths, episodes)
