"""How many of the episodes that were played are independent of each other."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from tensordict import TensorDict

_BITS = 16  # a network rounds differently in each row of a batch
Play = Callable[[int, int, Callable[["TensorDict"], None]], dict[str, Tensor]]
"""Plays so many episodes of a part of the stream, shows each batch, and gives their totals."""


class Sample:
    """One actor's episodes, and whether they repeat each other.

    Equal episodes alone are no repeats: an environment may have few outcomes, and draw among them
    afresh. They are repeats if chance plays no part in where they fall.
    """

    def __init__(self, play: Play, episodes: int) -> None:
        self._play, self.episodes, self._batches = play, episodes, list[Tensor]()
        self.totals = play(episodes, 0, lambda batch: self._batches.append(_signatures(batch)))

    def independent(self) -> int:
        first, batches = self._batches[0], self._batches
        if all(_distinct(batch) == 1 for batch in batches):  # a batch is one draw, or none
            return len(batches) if _distinct(torch.cat(batches)) > 1 else 1
        recurs = all(batch.equal(first) for batch in batches if len(batch) == len(first))
        return _distinct(first) if recurs and self.begins_alike(part=1) else self.episodes

    def begins_alike(self, part: int) -> bool:
        """Whether that part of the stream gives the same first batch. Part 0 has the same seeds."""
        again = list[Tensor]()
        self._play(len(self._batches[0]), part, lambda batch: again.append(_signatures(batch)))
        return again[0].equal(self._batches[0])


def independent_episodes(policy: Sample, rules: Iterable[Sample]) -> int:
    """The environment's chance may reach a rule and not the policy. A rule's own does not count."""
    count = policy.independent()
    for rule in rules:
        if count < policy.episodes and (own := rule.independent()) > count and rule.begins_alike(0):
            count = own
    return count


def _signatures(episodes: TensorDict) -> Tensor:
    """Three rounded numbers that tell episodes apart, [episode, 3]."""
    seen, mask = episodes["observation"].float(), episodes["mask"]
    weights = torch.linspace(1, 2, seen.shape[-1], device=seen.device)
    parts = (seen @ weights * mask).sum(1), episodes["next", "return"][:, -1], mask.sum(1)
    mantissa, exponent = torch.stack(parts, 1).cpu().double().frexp()
    return torch.ldexp((mantissa * 2**_BITS).round(), exponent)


def _distinct(signatures: Tensor) -> int:
    return len(signatures.unique(dim=0))
