"""A table with a row of terms for each product or asset."""

from collections.abc import Mapping, Sequence

import pandas as pd

from qppo_lightning.applications.data.findings import about
from qppo_lightning.applications.data.grid import per_value
from qppo_lightning.applications.data.labels import listing
from qppo_lightning.applications.data.parsing.keys import spelling
from qppo_lightning.applications.data.parsing.numbers import is_number, mostly
from qppo_lightning.applications.data.parsing.vocabulary import mentions
from qppo_lightning.applications.data.reading import report
from qppo_lightning.applications.data.records import Records
from qppo_lightning.applications.data.table import Table
from qppo_lightning.errors import InputError


def read_term_table(
    records: Records, terms: Mapping[str, str], main: Table | None, texts: Sequence[str] = ()
) -> pd.DataFrame:
    """A column for each of the `terms` that the file has. An empty cell is NaN, and 5% is 0.05.

    A column is a term if it is headed so. One whose header merely resembles it, by the term's
    regular expression, may be in another unit and is asked about. The `texts` stay text.
    """
    mapping, known = records.mapping, list(main.values) if main else []
    columns = {}
    for term in terms:
        if found := mapping.given(term) or [c for c in [records.find(term)] if c in mapping.open]:
            columns[term] = mapping.use(term, found)[0]
    keys = records.key_columns(main.keys if main else (), known)
    records.drop_notes(keys, known)
    numeric = [column for column in mapping.open if mostly(records.body[column], is_number)]
    for term in (own for own in terms if own not in columns):
        for column in mapping.headed(terms[term], set(numeric).intersection(mapping.open))[:1]:
            mapping.ask(column, f"could be `{term}`", term, records.headers[column])
    mapping.finish(lambda c: c not in numeric and "unit" not in mentions(records.headers[c]))
    if not (columns or mapping.reading.doubts):
        raise InputError(f"{records.source}: no column is headed {' or '.join(terms)}.")

    names = pd.Index(records.names(keys, known), object)
    if names.has_duplicates:
        twice = listing(names[names.duplicated()].unique())
        raise InputError(f"{records.source} has duplicate rows for {twice}. Keep one row for each.")
    amounts = [term for term in columns if term not in texts]
    table = pd.DataFrame(records.numbers([columns[term] for term in amounts]), names, amounts)
    for term, column in columns.items():
        if term in texts:
            table[term] = [spelling(cell) if cell else None for cell in records.body[column]]
        else:
            table.loc[per_value(records.body[column], lambda cell: "%" in cell), term] /= 100
    if main and not names.isin(known).any():
        what = "products" if main.kind == "demand" else "assets"
        raise InputError(f"{records.source} names none of the {what} of {main.source}.")
    lacking = pd.Index(known).difference(names)
    notes = about(lacking, f"The file of {records.table} lacks {{}}, so the run's own terms hold.")
    others = listing(records.headers[column] for column in mapping.unused)
    report(records.source, [*notes, others and f"Columns that are no terms: {others}."])
    return table
