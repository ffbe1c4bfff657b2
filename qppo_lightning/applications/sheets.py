"""A sheet of orders or trades: the reading of its inputs, its flags, and the rows held back."""

import contextlib
import copy
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from qppo_lightning.applications.data.findings import EVERY_ROW, Flags
from qppo_lightning.applications.data.labels import listing
from qppo_lightning.applications.data.reading import reading
from qppo_lightning.applications.data.records import as_known
from qppo_lightning.config.typed import convert
from qppo_lightning.errors import InputError, warn
from qppo_lightning.io.files import read_json, write_csv, write_json

FROM_THE_RUN = ("by", "answers")
"""What `qppo act` adds to the user's keys: who decides, and the run's file of answers."""


@contextlib.contextmanager
def reading_inputs(given: dict[str, Any], *trained: str) -> Iterator[Flags]:
    """Read today's tables under the answers from training and since, and keep any new ones."""
    file: Path | None = given.get("answers")
    kept = read_json(file)["tables"] if file and file.exists() else {}
    with reading(answers=[*map(json.loads, trained), kept]) as own:
        before = copy.deepcopy(own.answers)
        yield own.flags
    new = {table: keys for table, keys in own.answers.items() if keys != before.get(table, {})}
    if file and new:
        try:
            write_json(file, {"tables": {**kept, **new}})
        except (InputError, OSError) as error:
            warn(f"The answers are not kept for next time: {error}")


def in_doubt(flags: Flags, rows: Sequence[str], given: dict[str, Any]) -> list[str]:
    """The names on which there is a doubt that the user did not `accept`."""
    names = list(dict.fromkeys([*rows, *flags.by_name(())]))
    accepted = convert(given.get("accept", []), list[str], "accept")
    if accepted == ["all"]:
        return []
    if unknown := set(accepted := as_known(accepted, names)).difference(names):
        raise InputError(f"accept names {listing(sorted(unknown))}, which today's sheet lacks.")
    doubtful = set(names if EVERY_ROW in flags.doubtful else flags.doubtful).difference(accepted)
    return [name for name in names if name in doubtful]


def hold_back(figures: pd.Series, held: Any) -> tuple[pd.Series, pd.Series]:
    """The figures that can be sent, and those that are only proposed. Whole ones stay whole."""
    nullable = figures.astype("Int64") if figures.dtype.kind == "i" else figures
    return nullable.mask(held) if held.any() else figures, nullable.where(held)


class Decision(dict[str, Any]):
    """What `qppo act` prints, and the `table` of orders or trades that it has written to `out`."""

    def __init__(
        self, table: pd.DataFrame, given: dict[str, Any], as_of: str | None, **summary: Any
    ) -> None:
        out, by = given.get("out"), given.get("by", "policy")
        super().__init__(as_of=as_of, file=out and str(out), **summary, by=by)
        self.table = table = table.assign(by=by)
        if held := summary["held_back"]:
            warn(
                f"Held back, since an input is probably wrong: {listing(held)}. The column "
                "`proposed` has the figures. Correct the input, or release them with "
                "accept=[NAME, ...] or accept=all."
            )
        if out:
            cells = table.astype(object).where(table.notna(), None)
            write_csv(out, list(table), cells.itertuples(index=False))
