"""`qppo act` in Python, with DataFrames for its tables."""

import contextlib
import os
import tempfile
from typing import Any

import pandas as pd

from qppo_lightning.applications.sheets import Decision
from qppo_lightning.config.parse import join_settings
from qppo_lightning.envs.seeding import isolate_rng
from qppo_lightning.io.frames import as_file, is_frame
from qppo_lightning.runs.act import decide
from qppo_lightning.runs.folder import RunFolder
from qppo_lightning.runs.process import quiet_libraries
from qppo_lightning.runs.summary import Run


def act(run: Run | str | os.PathLike[str], *words: dict[str, Any] | str, **settings: Any) -> Any:
    """Today's orders or trades as a DataFrame. The settings are those of `qppo act`.

    Each table may be a DataFrame or a file. Nothing is written unless `out` is given. The summary
    that the command prints is in the result's `attrs`, with the rows that are `held_back`.
    For the paper's environments, which have no such table, that summary is returned.
    """
    given = join_settings(words, settings)
    frames = {
        key: own.to_frame() if isinstance(own, pd.Series) else own
        for key, own in given.items()
        if is_frame(own) or isinstance(own, pd.Series)
    }
    folder = RunFolder.existing(run.path if isinstance(run, Run) else run)
    with quiet_libraries(), isolate_rng(), tempfile.TemporaryDirectory(prefix="qppo-") as scratch:
        given.update({key: as_file(frame, key, scratch) for key, frame in frames.items()})
        plain = {
            key: os.fspath(own) if isinstance(own, os.PathLike) else own
            for key, own in given.items()
        }
        decision = decide(
            folder, {key: own for key, own in plain.items() if own is not None}, False
        )
    if not isinstance(decision, Decision):
        return decision
    table = _typed(decision.table, frames.get("stock"))
    table.attrs = dict(decision)
    return table


def _typed(table: pd.DataFrame, stock: pd.DataFrame | None) -> pd.DataFrame:
    """Dates as dates, and the keys as the `stock` had them, so that the two can be merged."""
    if "arrives" in table:
        table = table.assign(arrives=pd.to_datetime(table["arrives"]))
    if stock is not None:
        kinds = {**stock.index.to_frame().dtypes, **stock.dtypes}
        for name in table.columns[: list(table).index("order")]:
            if pd.api.types.is_integer_dtype(kinds.get(name)):
                with contextlib.suppress(ValueError):
                    table[name] = table[name].astype(kinds[name])
    return table
