"""What a market file's numbers show: one asset's quotes, or columns that are no prices."""

import itertools

import numpy as np
import pandas as pd

from qppo_lightning.errors import InputError

FEWEST_ROWS, _MOST_COLUMNS = 6, 40


def flat_bars(cells: pd.DataFrame) -> np.ndarray:
    """Rows in which four neighbouring cells are the same, as a quote's on a day of one trade.

    They show nothing of which column is which.
    """
    if not 4 <= cells.shape[1] <= _MOST_COLUMNS:
        return np.zeros(len(cells), bool)
    return np.asarray(_runs_of_four(cells).any(1))


def repeated_columns(flat: pd.DataFrame) -> list[int]:
    """The four columns that are the same in flat bars. The close is the last in any usual order."""
    first = int(_runs_of_four(flat).sum(0).argmax())
    return list(flat.columns[first : first + 4])


def _runs_of_four(cells: pd.DataFrame) -> np.ndarray:
    texts = cells.to_numpy(object)
    same = (texts[:, 1:] == texts[:, :-1]) & (texts[:, 1:] != "")
    return same[:, :-2] & same[:, 1:-1] & same[:, 2:]


def closing_column(values: pd.DataFrame, names: dict[int, str]) -> int | None:
    """The close of a table of one asset's quotes, oldest first; None for any other table."""
    values = values.loc[:, (values > 0).mean() > 0.8].dropna()
    if len(values) < FEWEST_ROWS or values.shape[1] > _MOST_COLUMNS:
        return None
    quotes = [
        found for pair in itertools.permutations(values, 2) if (found := _between(values, *pair))
    ]
    if not quotes:
        return None
    if max(map(len, quotes)) == 1:  # a high, a low and a close
        return quotes[0][0]
    # The open lies nearer to the close before it than the close does to the open before it.
    pairs = {pair for inside in quotes for pair in itertools.permutations(inside, 2)}
    gaps = {(o, c): float(np.log(values[o] / values[c].shift()).abs().mean()) for o, c in pairs}
    opening, close = min(sorted(gaps), key=gaps.__getitem__)
    moves = np.log(values).diff()
    several = any(moves[list(inside)].corrwith(moves[close]).max() < 0.9 for inside in quotes)
    if several or gaps[opening, close] > 0.85 * gaps[close, opening]:
        raise InputError(
            f"the columns {', '.join(names[c] for c in values)} hold quotes, and it is ambiguous "
            "which is the close. Name it with columns=[...] (env.columns in training)."
        )
    for column in values:  # an adjusted close moves with the close, but for a few dividends
        same = (moves[column] - moves[close]).abs() < 0.05 * moves[close].abs().mean()
        ratio = values[column] / values[close]
        if same.mean() > 0.7 and ratio.iloc[0] < 0.999 * ratio.iloc[-1] <= 1:
            return column
    return close


def _between(values: pd.DataFrame, low: int, high: int) -> tuple[int, ...]:
    """The columns within `low` and `high`, if those bound them as a period's range would.

    Assets at different prices keep their order too, but lie many days' moves apart.
    """
    lows, highs = values[low].to_numpy(), values[high].to_numpy()
    usual_move = np.abs(np.diff(highs)).mean()
    if (lows <= highs).mean() < 0.97 or not 0 < np.mean(highs - lows) < 6 * usual_move:
        return ()
    if np.median(highs / lows) > 1.5:  # a volume lies above any price
        return ()
    array = values.to_numpy()
    within = ((array >= lows[:, None]) & (array <= highs[:, None])).mean(0) >= 0.97
    inside = tuple(column for column in values.columns[within] if column not in (low, high))
    if len(inside) == 1 and len(values) >= 30:  # alone, it must roam the range from row to row
        place = (values[inside[0]] - lows) / (highs - lows)
        return inside if place.std() > 0.15 and place.diff().std() > 1.1 * place.std() else ()
    crossings = (
        np.mean(np.diff(np.sign(values[a] - values[b])) != 0)
        for a, b in itertools.combinations(inside, 2)
    )
    return inside if max(crossings, default=0) >= 0.2 else ()


def not_prices(values: pd.DataFrame) -> list[int]:
    """Volumes and counts, which leap back and forth, and times, which only run one way."""
    found = []
    for column in values:
        series = values[column].dropna()
        if len(series) < FEWEST_ROWS or series.min() < 0:
            continue
        moves, whole = np.log1p(series / (series.mean() / 100 or 1)).diff(), (series % 1 == 0).all()
        reverts = (moves * moves.shift()).mean() < -0.2 * (moves**2).mean()
        leaps = moves.abs().median() > (0.08 if whole else 0.2) and reverts
        ordered = series.is_monotonic_increasing or series.is_monotonic_decreasing
        is_clock = (
            ordered
            and series.nunique() > 1
            and (series.min() > 10**5 or series.diff().nunique() == 1)
        )
        if leaps or (whole and (is_clock or series.min() == 0 == series.median())):
            found.append(column)
    return found if len(found) < values.shape[1] else []
