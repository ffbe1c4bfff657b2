"""Tunes a supply chain's rule, with many candidates played at once on the same demand."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from qppo_lightning.envs.paper.inventory.dynamics import SupplyChain
from qppo_lightning.envs.rule import Rule
from qppo_lightning.envs.seeding import Stream, make_generator
from qppo_lightning.envs.tuning import Point, Score, pattern_search, play_rule, score_totals
from qppo_lightning.risk import Objective

_EPISODES_AT_ONCE = 10_000


@dataclass
class RuleTuner:
    """A candidate has shape [parameters, echelons]. `make_rule` takes one for each episode."""

    chain: SupplyChain
    make_rule: Callable[[Tensor], Rule]
    objective: Objective
    discount: float
    feasible: Callable[[Tensor], Tensor] = lambda candidates: candidates.round(decimals=3)

    def search(
        self, starts: Tensor, moves: Tensor, halvings: int, episodes: int, mixes: int = 0
    ) -> Tensor:
        """The best candidate, by steps forward and back along the `moves`.

        Random `mixes` of the moves cross plateaus, on which a parameter never binds, and ridges.
        """
        shape, generator = starts.shape[1:], make_generator(Stream.BASELINE_TUNING, 1)

        def points(candidates: Tensor) -> list[Point]:
            return list(map(tuple, self.feasible(candidates).flatten(1).tolist()))

        def poll(point: Point, step: float) -> list[Point]:
            weights = torch.randn((mixes, len(moves)), generator=generator)
            directions = torch.cat([moves, torch.tensordot(weights, moves, 1) / 2])
            return points(
                torch.tensor(point).view(shape) + step * torch.cat([directions, -directions])
            )

        def score(new: list[Point]) -> Iterator[Score]:
            candidates = torch.tensor(new).view(-1, *shape)
            for batch in candidates.split(max(1, _EPISODES_AT_ONCE // episodes)):
                count, rule = len(batch), self.make_rule(batch.repeat(episodes, 1, 1))
                played = play_rule(self.chain, rule, episodes * count, self.discount, count)
                for returns in played["return"].view(episodes, count).T:
                    yield score_totals({"return": returns}, self.objective)

        return torch.tensor(pattern_search(score, points(starts), [poll], halvings)).view(shape)
