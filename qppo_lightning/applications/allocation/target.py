"""A manager's own target weights."""

import numpy as np
import pandas as pd

from qppo_lightning.applications.data.broker_words import names_cash
from qppo_lightning.applications.data.labels import listing
from qppo_lightning.applications.data.records import Records
from qppo_lightning.applications.data.table import Table
from qppo_lightning.config.environments import Keys
from qppo_lightning.errors import InputError

_WEIGHT, _ROUNDING = r"weight|target|alloc|percent|pct|gewicht", 0.011


def read_weights(path: str, typed: Keys, known: list[str]) -> pd.Series:
    """Each row's weight by name, as a share. They are in percent if they add up to more than 2."""
    records = Records("target", path, typed, rf".*\b({_WEIGHT}).*")
    mapping = records.mapping
    keys = records.key_columns((), known, mapping.headed(_WEIGHT, records.amounts()))
    records.drop_notes(keys, known)
    amounts = records.amounts()
    ranks = [mapping.headed(pattern, amounts) for pattern in ("target", _WEIGHT)]
    if not (column := mapping.pick("weight", *ranks, amounts)):
        raise InputError(f"{path} has no column of weights.")
    mapping.finish(lambda _: True)
    weights = pd.Series(records.numbers(column).sum(1), records.names(keys, known))
    for wrong, what in (
        (weights.index.duplicated(), "duplicate rows"),
        (~(weights >= 0), "an empty or a negative weight"),
    ):
        if wrong.any():
            raise InputError(f"{path} has {what} for {listing(weights.index[wrong].unique())}.")
    in_percent = weights.sum() > 2 or records.body[column[0]].str.contains("%").any()
    return weights / (100 if in_percent else 1)


def read_target(path: str, typed: Keys, prices: Table, cash: bool) -> np.ndarray:
    """A weight for each asset, 0 if the file lacks it. What is missing to 1 is cash."""
    assets = list(prices.values)
    weights = read_weights(path, typed, assets)
    others = weights.drop(assets, errors="ignore")
    if unknown := [name for name in others.index[others > 0] if not names_cash(name, alone=True)]:
        raise InputError(f"{path} gives weight to {listing(unknown)}, which {prices.source} lacks.")
    invested = weights.reindex(assets, fill_value=0).to_numpy()
    if weights.sum() > 1 + _ROUNDING or not invested.any():
        raise InputError(f"The weights in {path} add up to {weights.sum():.1%}, not to 100%.")
    if invested.sum() > 1 - _ROUNDING * (not others.any()):
        return invested / invested.sum()
    if not cash:
        raise InputError(
            f"The assets in {path} add up to {invested.sum():.1%}. "
            "If the rest is cash, set env.cash=true."
        )
    return invested
