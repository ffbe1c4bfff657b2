"""The difference between two policies that met the same episodes. Every verdict rests on it."""

import math
from typing import NamedTuple

import numpy as np
import scipy
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from qppo_lightning.errors import InputError
from qppo_lightning.risk.objectives import MeanCVaR, Objective, make_objective

FEWEST_INDEPENDENT = 6
"""With fewer independent outcomes, even a win in every one of them could be chance."""
_RESAMPLES, _LARGEST_RESAMPLE = 400, 5_000
_FEWEST_DEGREES_OF_FREEDOM = 1.5


class Comparison(NamedTuple):
    """The `difference` in the objective, ours less theirs, its `interval` and the `verdict`.

    The verdict is `better` or `worse` if the interval excludes zero. It is `level`, for no
    significant difference, if it holds zero or the independent outcomes are `too_few` to tell.
    """

    difference: float
    interval: tuple[float, float]
    verdict: str
    too_few: bool


def compare(
    ours: ArrayLike | Tensor,
    theirs: ArrayLike | Tensor,
    objective: Objective | str,
    overlap: float = 1,
    *,
    alpha: float = 0.1,
    confidence: float = 0.95,
) -> Comparison:
    """Compare two arrays of paired outcomes, in time order, on an objective. Larger is better.

    `overlap` neighbours share data: it is 20 for the 20-day returns that start on each day, and 1
    for independent episodes. `objective` is an `Objective`, or a name such as `cvar` with `alpha`.
    """
    pairs = _as_pairs(ours, theirs)  # [2, outcomes]
    if not (1 <= overlap < math.inf and 0 < alpha < 1 and 0 < confidence < 1):
        raise InputError("overlap must be at least 1, and alpha and confidence between 0 and 1.")
    if isinstance(objective, str):
        objective = make_objective(objective, alpha, 0.5)
    difference = float(objective.value(pairs[0]) - objective.value(pairs[1]))
    count = pairs.shape[1]
    independent = round(count / overlap, 6)

    # One bootstrap draws as many pairs as are independent. Where outcomes overlap, a second
    # draws blocks of neighbours, which also sees a dependence that outlasts the overlap.
    errors = _bootstrap_errors(objective, pairs, difference, max(independent, 2), block=1)
    if overlap > 1 and count > 2:
        block = block_length(count, overlap)
        in_blocks = _bootstrap_errors(objective, pairs, difference, count, block)
        errors = max(errors, in_blocks, key=lambda found: float(found.std()))

    outside = (1 - confidence) / 2
    critical = scipy.stats.t.isf(outside, degrees_of_freedom(objective, independent, overlap))
    margin = float(critical * errors.std())
    below, above = -margin, margin
    if len(pairs.unique()) < count:  # a quantile of ties moves in jumps, too rare for a t
        ends = errors.quantile(errors.new_tensor([outside, 1 - outside])).tolist()
        below, above = min(below, ends[0]), max(above, ends[1])
    low, high = difference + below, difference + above

    too_few = independent < FEWEST_INDEPENDENT
    verdict = "level" if too_few or low <= 0 <= high else "better" if low > 0 else "worse"
    return Comparison(difference, (low, high), verdict, too_few)


def likely_better(found: Comparison) -> bool:
    """Whether the difference is positive by about one standard error."""
    return found.difference > (found.difference - found.interval[0]) / 2


def block_length(count: int, overlap: float) -> int:
    """How many neighbours the block bootstrap keeps together."""
    return max(min(round(max(2 * overlap, count ** (1 / 3))), count // 2), 1)


def _as_pairs(ours: ArrayLike | Tensor, theirs: ArrayLike | Tensor) -> Tensor:
    try:
        first, second = (
            side.detach().cpu().double()
            if isinstance(side, Tensor)
            else torch.from_numpy(np.array(side, float))
            for side in (ours, theirs)
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"The outcomes to compare must be numbers: {error}.") from None
    if first.ndim != 1 or first.shape != second.shape or not len(first):
        raise InputError(
            "The outcomes to compare must be two equally long arrays of one dimension, not of "
            f"shapes {list(first.shape)} and {list(second.shape)}."
        )
    if not (pairs := torch.stack([first, second])).isfinite().all():
        raise InputError("The outcomes to compare hold NaN or infinity. Leave those pairs out.")
    return pairs


def _bootstrap_errors(
    objective: Objective, pairs: Tensor, difference: float, size: float, block: int
) -> Tensor:
    """The difference's error in resamples of `size` pairs, drawn in circular blocks."""
    count, generator = pairs.shape[1], torch.Generator().manual_seed(0)
    drawn = round(min(size, max(_LARGEST_RESAMPLE, 2 * block)))  # a larger one is scaled to
    starts = torch.randint(count, (math.ceil(drawn / block), 1, _RESAMPLES), generator=generator)
    rows = (starts + torch.arange(block)[:, None]).flatten(0, 1)[:drawn] % count
    resampled = objective.value(pairs[0][rows]) - objective.value(pairs[1][rows])
    # With size - block for the size, this is Bessel's correction for the number of blocks.
    return (resampled - difference) * math.sqrt(drawn / (size - block))


def degrees_of_freedom(objective: Objective, independent: float, overlap: float) -> float:
    """A tail's standard error rests on the outcomes in and near it, which may be very few."""
    freedom = max(independent - 1, 1)
    if isinstance(objective, MeanCVaR) and objective.mean_weight == 1:
        return freedom
    in_tail = min(objective.alpha, 1 - objective.alpha) * independent
    of_tail = max(2 * (in_tail - 1), _FEWEST_DEGREES_OF_FREEDOM)
    # Overlapping windows show somewhat more of a tail than as many apart would.
    return min(of_tail + _FEWEST_DEGREES_OF_FREEDOM * (1 - 1 / overlap), freedom)
