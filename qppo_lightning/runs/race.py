"""Who trains next, and for how long (successive halving). A run of one algorithm is a race of one.

The entrants share a part of the budget. The better half of them shares the next part, and so on,
until one is left. Each further leg goes to whoever is heading for the best end, so one that left
while it climbed comes back if the leader stalls. Each leg is one `Trainer.fit`.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from qppo_lightning.algorithms.base import Algorithm
from qppo_lightning.algorithms.schedules import Progress
from qppo_lightning.algorithms.validations import rank_of

_ROUND_SHARE = 0.16


@dataclasses.dataclass(eq=False)
class Entrant:
    name: str
    module: Algorithm
    most: int
    """The most that it may take of the budget."""
    after: "Entrant | None" = None
    """It waits for this one to finish, and goes on from its policy."""
    rounds: int = 0
    """The rounds in which it has had its turn."""
    left: int | None = None
    """The race's steps when it dropped out."""
    error: str | None = None
    scores: list[list[float]] = dataclasses.field(default_factory=list)
    """At each validation: its own steps, the race's steps, and the objective."""
    trainer_state: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The `optimizer` and the `precision`, between legs."""

    @property
    def spent(self) -> int:
        return self.module.spent(self.module.progress)

    @property
    def converged(self) -> bool:
        return self.module.patience_spent >= 1

    @property
    def finished(self) -> bool:
        return self.spent >= self.most or self.converged

    @property
    def waits(self) -> bool:
        return bool(self.after and not (self.module.warmed_up or self.after.hands_over))

    @property
    def hands_over(self) -> bool:
        return self.finished and self.left is None and not self.error

    def standing(self, ahead: float) -> tuple[float, ...]:
        """Its nearest to any limits, and then its `outlook`.

        While tails tie, the mean shows who is nearer to a success.
        """
        if not self.scores:
            return (math.inf,)
        found = self.module.validations
        shortfall, mean = found.candidates[0]["shortfall"], float(found.recent[-1].mean())
        return -shortfall, self.outlook(ahead), mean

    def outlook(self, ahead: float) -> float:
        """Its score after so much more of the budget, at the pace of its training's second half.

        The first round's pace says only how poor the start was.
        """
        steps, _, scores = np.array(self.scores).T
        gain = max(scores[-1] - np.interp(steps[-1] / 2, steps, scores), 0) * (self.rounds > 1)
        return float(scores[-1] + gain * ahead / (self.spent / 2))


_SAVED = ("rounds", "left", "error", "scores", "trainer_state")


class Race:
    def __init__(
        self, entrants: list[Entrant], budget: int, stayed_out: dict[str, str] | None = None
    ) -> None:
        """`stayed_out` has the reason for each that cannot run. It is None for a lone algorithm."""
        self.entrants, self.budget, self.stayed_out = entrants, budget, stayed_out
        self.current = entrants[0]
        self.round, self.round_size, self.until = 0, len(self._field()), 0

    @property
    def names(self) -> list[str]:
        return [] if self.stayed_out is None else [own.name for own in self.entrants]

    @property
    def label(self) -> str:
        return self.current.name if self.names else ""

    @property
    def progress(self) -> Progress:
        return Progress(
            *map(sum, zip(*(own.module.progress for own in self.entrants), strict=True))
        )

    @property
    def fraction(self) -> float:
        alone = self.current.module.progress_fraction * (len(self._field()) < 2)
        return max(min(1 - self._left_over / self.budget, 1), alone)

    @property
    def is_over(self) -> bool:
        undecided = not self.leg_is_over or len(self._field()) > 1
        return self._left_over <= 0 or not (undecided or self._favourite())

    @property
    def leg_is_over(self) -> bool:
        return self.current.spent >= self.until or self.current.finished or bool(self.current.error)

    def legs(self) -> Iterator[Entrant]:
        """Each entrant that is to train `until` it has spent so much. A stored leg comes first."""
        if not self.leg_is_over:
            yield self.current
        while self.leg_is_over and not self.is_over:  # else a user's callback has stopped it
            if len(field := self._field()) < 2:
                yield self._follow(field)
            elif waiting := [own for own in field if own.rounds <= self.round]:
                turn = _ROUND_SHARE * self.budget / self.round_size
                yield self._begin(waiting[0], math.ceil(turn), len(field))
            else:
                self._halve(field)

    def note_validation(self) -> None:
        module = self.current.module
        score = float(module.objective.value(module.validations.recent[-1]))
        self.current.scores.append([module.progress.env_steps, self.progress.env_steps, score])

    def validated(self) -> list[Entrant]:
        return [own for own in self.entrants if own.module.validations.candidates]

    def best_so_far(self) -> Algorithm | None:
        """The module whose first candidate ranks highest."""
        modules = (own.module for own in self.validated())
        return max(modules, key=lambda own: rank_of(own.validations.candidates[0]), default=None)

    @property
    def _left_over(self) -> int:
        return self.budget - sum(own.spent for own in self.entrants)

    def _field(self) -> list[Entrant]:
        out = [
            own.left is not None or own.error or own.finished or own.waits for own in self.entrants
        ]
        return [own for own, is_out in zip(self.entrants, out, strict=True) if not is_out]

    def _favourite(self) -> Entrant | None:
        """Who is heading for the best end.

        If that one has finished, those that had only the first round get another chance. After
        that, the race is over if it finished because it no longer gained.
        """

        def prospects(own: Entrant) -> tuple[float, ...]:
            ahead = 0 if own.finished else min(self._left_over, own.most - own.spent)
            return *own.standing(ahead), own.left is None

        relieved = {own.after for own in self.entrants if not own.waits}
        sound = [own for own in self.entrants if not (own.error or own.waits or own in relieved)]
        ranked = sorted(sound, key=prospects, reverse=True)
        going = [own for own in ranked if not own.finished]
        if going and ranked[0].finished:
            untried = [own for own in going if own.rounds == 1]
            going = untried if untried or ranked[0].converged else going
        return next(iter(going), None)

    def _follow(self, field: list[Entrant]) -> Entrant:
        """A leg for the favourite. One that comes back has half a leg to prove itself."""
        favourite = self._favourite()
        assert favourite
        turn = self.budget * (_ROUND_SHARE if len(self.entrants) > 1 else 1)
        if favourite not in field:
            for own in field:
                own.left = self.progress.env_steps
            favourite.left, turn = None, turn / 2
        return self._begin(favourite, math.ceil(turn), rivals=1)

    def _halve(self, field: list[Entrant]) -> None:
        self.round, self.round_size = self.round + 1, math.ceil(len(field) / 2)
        ranked = sorted(field, key=lambda own: own.standing(own.spent / 2))  # ties: the later stays
        for own in ranked[: -self.round_size]:
            own.left = self.progress.env_steps

    def _begin(self, entrant: Entrant, turn: int, rivals: int) -> Entrant:
        """Its schedules span what it would get if it won."""
        for_rivals = 0.0
        while rivals > 1:
            for_rivals += _ROUND_SHARE * self.budget * (1 - 1 / rivals)
            rivals = math.ceil(rivals / 2)
        turn, module = min(turn, self._left_over), entrant.module
        if_it_won = entrant.spent + max(int(self._left_over - for_rivals), turn)
        module.budget, self.until = min(if_it_won, entrant.most), entrant.spent + turn
        if entrant.after and not module.warmed_up:
            module.start_from(entrant.after.module.policy)
        self.current, entrant.rounds = entrant, self.round + 1
        return entrant

    def state_dict(self) -> dict[str, Any]:
        """The current entrant's module, and all else under `race`."""
        module = self.current.module
        state = {"state_dict": module.state_dict(), "hyper_parameters": module.hyperparameters}
        state |= self.current.trainer_state
        if self.names:
            entrants = {
                own.name: {
                    **{key: getattr(own, key) for key in _SAVED},
                    "state_dict": state["state_dict"]
                    if own is self.current
                    else own.module.state_dict(),
                }
                for own in self.entrants
            }
            leg = [self.current.name, self.until, module.budget]
            rounds = {"round": self.round, "round_size": self.round_size}
            state["race"] = {"entrants": entrants, "budget": self.budget, "leg": leg, **rounds}
        return state

    def load_state_dict(self, checkpoint: dict[str, Any]) -> None:
        """All but the modules, which are restored as they are built."""
        if not self.names:
            self.current.trainer_state = {k: checkpoint[k] for k in ("optimizer", "precision")}
            return
        state = checkpoint["race"]
        for own in self.entrants:
            vars(own).update({key: state["entrants"][own.name][key] for key in _SAVED})
        self.round, self.round_size = state["round"], state["round_size"]
        if state["budget"] == self.budget:
            name, self.until, budget = state["leg"]
            self.current = self.entrants[self.names.index(name)]
            self.current.module.budget = budget
