"""One clock and one score for every learner in a race on `inventory_uniform`."""

import time
from dataclasses import dataclass, field

import qppo_lightning as qppo
from qppo_lightning.envs.adapters.factory import as_simulator
from qppo_lightning.envs.seeding import Stream
from qppo_lightning.evaluation.episodes import play
from qppo_lightning.risk import quantile
from qppo_lightning.rollouts.actors import Actor

ENV, COPIES, MINIBATCHES = "inventory_uniform", 256, 4
_SCORED_EPISODES, _SCORING_GROWTH = 10_000, 1.15


@dataclass
class Stopwatch:
    """Notes when a policy first scores each of the `goals`. Scoring is off the clock."""

    most_seconds: float
    goals: tuple[float, ...] = ()
    reached: dict[float, float] = field(default_factory=dict)
    best: float = float("-inf")
    compiling: float = 0.0
    seconds: float = 0.0
    steps: int = 0
    _scored: float = 0.0

    def start(self) -> None:
        self._started = time.perf_counter()

    def lap(self, steps: int, actor: Actor) -> bool:
        """After an update. Returns whether the learner should stop."""
        self.seconds, self.steps = self.seconds + time.perf_counter() - self._started, steps
        if self.goals and self.seconds >= _SCORING_GROWTH * self._scored:
            played = play(
                as_simulator(ENV), actor, qppo.Task(), _SCORED_EPISODES, Stream.VALIDATION
            )
            self.best = max(self.best, float(quantile(played["return"], 0.1)))
            self._scored = self.seconds
            for goal in (goal for goal in self.goals if self.best >= goal):
                self.reached.setdefault(goal, self.seconds)
        self.start()
        return self.seconds >= self.most_seconds or 0 < len(self.reached) == len(self.goals)
