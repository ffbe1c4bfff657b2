"""Trades that a broker accepts: whole shares and a least size, paid for by the cash there is."""

import numpy as np
import scipy

from qppo_lightning.errors import InputError
from qppo_lightning.risk.portfolios import Bounds

_SCALE = 100  # the portfolio's value in the programme
_BREACH, _TRADING = 1e3, 0.01  # their costs beside a deviation from the wanted trades
_MOST_NODES = 200


def accepted_trades(
    wanted: np.ndarray,
    held: np.ndarray,
    cash: float,
    fees: np.ndarray,
    bounds: Bounds,
    share_prices: np.ndarray | None,
    least: float,
) -> np.ndarray:
    """The trades nearest to the `wanted` ones, by a mixed-integer programme. All are in money.

    Each goes the wanted way, and is nothing or at least `least`. With `share_prices` it is whole
    shares. The `bounds` hold afterwards, as far as such trades allow.
    """
    unit, count, side = (held.sum() + cash) / _SCALE, len(wanted), np.sign(wanted)
    step = np.full(count, unit) if share_prices is None else share_prices
    size, fewest = step / unit, least / step
    most = np.where(side < 0, held, wanted + least + step) / step * (side != 0)
    if share_prices is not None:
        fewest, most = np.ceil(fewest - 1e-9), np.floor(most + 1e-9)

    # The variables: each trade's steps, whether it is placed and its deviation, then each breach.
    each, steps = scipy.sparse.identity(count), scipy.sparse.diags(size)
    summed = np.vstack([-np.eye(count), np.eye(count), bounds.members])
    limits = np.concatenate([-bounds.low, bounds.high, bounds.limits])
    binding = np.concatenate([bounds.low > 0, bounds.high < 1, bounds.limits < 1])
    summed, limits = summed[binding], limits[binding]
    after = (summed * side + limits[:, None] * fees) * size  # fees lessen the portfolio's value
    rows = [
        ([each, -scipy.sparse.diags(most), None, None], np.zeros(count)),
        ([-each, scipy.sparse.diags(fewest), None, None], np.zeros(count)),
        ([steps, None, -each, None], np.abs(wanted) / unit),
        ([-steps, None, -each, None], -np.abs(wanted) / unit),
        ([scipy.sparse.csr_array([(side + fees) * size]), None, None, None], [cash / unit]),
        (
            [scipy.sparse.csr_array(after), None, None, -scipy.sparse.identity(len(limits))],
            limits * _SCALE - summed @ held / unit,
        ),
    ]
    matrix, tops = zip(*rows, strict=True)
    sizes = [count, count, count, len(limits)]
    for presolve in (False, True):  # either way the solver trips on its tolerances, if rarely
        found = scipy.optimize.milp(
            np.concatenate([_TRADING * size, np.repeat([0, 1, _BREACH], sizes[1:])]),
            integrality=np.repeat([share_prices is not None, 1, 0, 0], sizes),
            bounds=scipy.optimize.Bounds(0, np.repeat([np.inf, 1, np.inf, np.inf], sizes)),
            constraints=scipy.optimize.LinearConstraint(
                scipy.sparse.bmat(matrix), ub=np.concatenate(tops)
            ),
            options={"node_limit": _MOST_NODES, "mip_rel_gap": 0.01, "presolve": presolve},
        )
        if found.x is not None:
            break
    else:
        raise InputError(f"The solver found no such trades: {found.message}. Change min_trade.")
    taken = found.x[:count] if share_prices is None else found.x[:count].round()
    return side * step * taken.clip(fewest, most) * found.x[count : 2 * count].round() + 0.0
