"""The latest data for `qppo act`, checked against what the policy was trained on."""

import json
from typing import Any

import pandas as pd

from qppo_lightning.applications.data.findings import Finding, Flags
from qppo_lightning.applications.data.reading import reading
from qppo_lightning.applications.data.table import Table, read_reported
from qppo_lightning.config.environments import READ_KEYS, ReadOptions
from qppo_lightning.config.typed import build, convert
from qppo_lightning.errors import InputError, warn
from qppo_lightning.io.text import number

_CARRIED_OVER = (
    *("columns", "keys", "quantity", "periods_in", "empty_cells", "dated_by", "adjust_splits"),
)
_FAR = 1.5


def read_latest(
    given: dict[str, Any],
    key: str,
    kind: str,
    rows: int,
    config: object,
    trained: Table | None,
    ragged: bool = False,
) -> Table:
    """The file that was given under `key`, with the same series chosen as in training."""
    if key not in given:
        raise InputError(f"qppo act needs {key}=FILE, with at least the last {rows} rows.")
    files = convert(given[key], str | list[str] | None, key)
    with reading(answers=[json.loads(trained.answers)] if trained else []):
        table = read_reported(files or [], kind, latest_options(given, config, trained), ragged)
    if trained is not None:
        check_frequency(table, trained)
    if len(table.values) < rows:
        raise InputError(
            f"{table.source} has {len(table.values)} rows. The policy needs the last {rows}."
        )
    return table


def latest_options(
    given: dict[str, Any], config: object, trained: Table | None = None
) -> ReadOptions:
    """The reading keys that were given, and the run's own choice of series."""
    chosen = {name: getattr(config, name) for name in _CARRIED_OVER if hasattr(config, name)}
    if trained is not None and trained.holds_returns:
        chosen["values"] = trained.unit  # a few rows could not show it
    chosen.update({name: given[name] for name in READ_KEYS if name in given})
    return build(ReadOptions, chosen)


def check_frequency(table: Table, trained: Table) -> None:
    """Refuse rows that are further apart, or closer, than those of training."""
    if table.frequency and trained.frequency and table.frequency != trained.frequency:
        raise InputError(
            f"The rows of {table.source} are {table.frequency}, but the policy was trained on "
            f"{trained.frequency}. Give {trained.frequency}, or train again on this file."
        )


def check_fresh(latest: Table, trained: Table, what: str, flags: Flags) -> None:
    if latest.is_dated and trained.is_dated and latest.values.index[-1] < trained.values.index[-1]:
        text = f"The {what} may be stale: they end on {latest.date(-1)}, before the run's own."
        flags.say(Finding(text))


def warn_if_far(what: str, now: pd.Series, trained: pd.DataFrame, remark: str = "") -> None:
    """Warn of each series whose figure lies far outside the range of that figure in training."""
    low, high = trained.min(), trained.max()
    far = now.index[(now.round(9) > _FAR * high) | (now < low / _FAR)]
    for name in far:
        warn(
            f"{what} of {name} ({number(now[name])}) lies far outside what the policy was trained "
            f"on ({number(low[name])} to {number(high[name])}).{remark} Do not rely on it here."
        )
