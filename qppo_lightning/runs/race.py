"""Who trains next, and for how long (successive halving). A run of one algorithm is a race of one.

The entrants share a part of the budget. The better half of them shares the next part, and so on,
until the last one takes the rest. Each leg is one `Trainer.fit`.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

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
    def finished(self) -> bool:
        return self.spent >= self.most or self.module.patience_spent >= 1

    @property
    def waits(self) -> bool:
        return bool(self.after and not (self.module.warmed_up or self.after.hands_over))

    @property
    def hands_over(self) -> bool:
        return self.finished and self.left is None and not self.error

    def standing(self) -> tuple[float, ...]:
        """Its nearest to any limits, and then the score that it is heading for.

        While tails tie, the mean shows who is nearer to a success.
        """
        found = self.module.validations
        return -found.candidates[0]["shortfall"], self.outlook(), float(found.recent[-1].mean())

    def outlook(self) -> float:
        """Its latest score, plus any gain since it had half its steps: a climber passes a plateau.

        The first round's gain says only how poor the start was.
        """
        steps, _, score = self.scores[-1]
        *_, earlier = min(self.scores, key=lambda own: abs(own[0] - steps / 2))
        return score + max(score - earlier, 0) * (self.rounds > 1)

    def still_gained(self) -> bool:
        *earlier, last = (score for *_, score in self.scores)
        return last > max(earlier, default=-math.inf)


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
        return self._left_over <= 0 or not (self._field() or self._reserves())

    @property
    def leg_is_over(self) -> bool:
        return self.current.spent >= self.until or self.current.finished or bool(self.current.error)

    def legs(self) -> Iterator[Entrant]:
        """Each entrant that is to train `until` it has spent so much. A stored leg comes first."""
        if not self.leg_is_over:
            yield self.current
        while self.leg_is_over and not self.is_over:  # else a user's callback has stopped it
            if not (field := self._field()):
                max(self._reserves(), key=Entrant.standing).left = None
            elif len(field) == 1 and (challenger := self._challenger(field[0])):
                challenger.left, self.round_size = None, 2
            elif len(field) == 1:
                yield self._begin(field[0], self._left_over, rivals=1)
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

    def _reserves(self) -> list[Entrant]:
        """Those that may come back if all others end early: after a failure, or if they gained."""
        failed = any(own.error for own in self.entrants)
        dropped = [own for own in self.entrants if own.left is not None]
        return [own for own in dropped if failed or own.still_gained()]

    def _challenger(self, last: Entrant) -> Entrant | None:
        """The least tried of those that left, if the `last` one trails one that has finished."""
        finished = [own.outlook() for own in self.entrants if own.finished and own.scores]
        if not (last.scores and last.outlook() < max(finished, default=-math.inf)):
            return None
        dropped = (own for own in self.entrants if own.left is not None and not own.finished)
        return min(dropped, key=lambda own: own.spent, default=None)

    def _halve(self, field: list[Entrant]) -> None:
        self.round, self.round_size = self.round + 1, math.ceil(len(field) / 2)
        for own in sorted(field, key=Entrant.standing)[: -self.round_size]:  # ties: the earlier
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
