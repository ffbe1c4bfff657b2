"""Stock splits that prices were not adjusted for."""

from fractions import Fraction

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.findings import Finding
from qppo_lightning.applications.data.labels import label
from qppo_lightning.io.text import find_name

_WHOLE = (2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50)
_RATIOS = [  # new shares for each old one
    *(Fraction(new, old) for new, old in ((5, 4), (4, 3), (3, 2), (5, 2))),
    *(Fraction(new) for new in _WHOLE),
    *(Fraction(1, old) for old in _WHOLE),
]
_LOG_RATIOS = np.log(np.array(_RATIOS, float))
_FEWEST_MOVES, _NEARBY, _MOST_NAMED = 5, 20, 10
# In standard deviations: the move that a split must explain, and the most that may be left.
_RARE, _RARE_IF_SMALL, _USUAL = 5, 12, 4


def with_splits(
    prices: dict[str, pd.Series], adjust: bool | list[str], notes: list[str]
) -> dict[str, pd.Series]:
    """Name the likely splits. Where asked, divide the prices before them: the last is kept."""
    listed = {find_name(name, prices) for name in adjust} if isinstance(adjust, list) else set()
    result, said = dict(prices), []
    for name, series in prices.items():
        for date, ratio, change in _likely_splits(series):
            split = f"{ratio.numerator}-for-{ratio.denominator} split"
            if adjust is True or name in listed:
                result[name] = result[name].mask(series.index < date, result[name] / float(ratio))
                text, doubtful = f"{name} is adjusted for a {split} on {label(date)}.", False
            else:
                doubtful = date in series.index[-_NEARBY:]
                text = (
                    f"{name} moves by {change:+.1%} on {label(date)}, which is likely a {split}. "
                    f"Unless that move was real, set adjust_splits=true, or adjust_splits=[{name}] "
                    "for it alone (env.adjust_splits in training)."
                )
            said.append(Finding(text, {name: text}, doubtful))
    notes += said[:_MOST_NAMED]
    if more := said[_MOST_NAMED:]:
        notes += [Finding("", own.rows, own.doubtful) for own in more]
        notes.append(f"There are {len(more):,} more likely splits. `columns` shows an asset's own.")
    return result


def _likely_splits(series: pd.Series) -> list[tuple[pd.Timestamp | int, Fraction, float]]:
    """Moves that are far beyond the asset's usual ones, and usual but for a customary ratio."""
    positive = series[series > 0]
    moves = np.diff(np.log(positive.to_numpy()))
    if len(moves) < _FEWEST_MOVES:
        return []
    overall, found = _robust_std(moves), []
    for row in np.flatnonzero(np.abs(moves) > max(_RARE * overall, 0.15)):
        std = max(overall, _robust_std(moves[max(row - _NEARBY, 0) : row + _NEARBY + 1]))
        nearest = np.abs(moves[row] + _LOG_RATIOS).argmin()
        is_small = abs(_LOG_RATIOS[nearest]) < np.log(1.4)  # which bad news brings about too
        is_rare = abs(moves[row]) > (_RARE_IF_SMALL if is_small else _RARE) * std
        if is_rare and abs(moves[row] + _LOG_RATIOS[nearest]) < _USUAL * std:
            found.append((positive.index[row + 1], _RATIOS[nearest], float(np.expm1(moves[row]))))
    return found


def _robust_std(moves: np.ndarray) -> float:
    """From the median, which the splits themselves do not move."""
    return max(1.48 * float(np.median(np.abs(moves))), 0.005)
