"""A DataFrame in place of a file. It is written as one, and so passes the same checks."""

import functools
import hashlib
import io
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qppo_lightning.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def is_frame(value: Any) -> bool:
    """Told without importing pandas, which most commands do not need."""
    return hasattr(value, "to_parquet") and hasattr(value, "columns")


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="qppo-")  # removed when the program ends


def as_file(frame: "pd.DataFrame", name: str, folder: str | None = None) -> str:
    """The path of a Parquet file with the table. Its numbers keep their types, unlike a CSV's."""
    import pyarrow as pa
    import pyarrow.parquet

    if not len(frame.columns):
        raise InputError(f"The DataFrame given as {name} has no columns.")
    table, buffer = _flat(frame), io.BytesIO()
    columns = [_column(column) for _, column in table.items()]
    pyarrow.parquet.write_table(pa.Table.from_arrays(columns, list(map(_text, table))), buffer)
    digest = hashlib.sha256(buffer.getbuffer()).hexdigest()[:12]
    path = Path(folder or _scratch().name, digest, f"{name}.parquet")
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(buffer.getbuffer())
    return str(path)


def _flat(frame: "pd.DataFrame") -> "pd.DataFrame":
    """With one header, and the index as leading columns unless it only counts the rows."""
    import pandas as pd

    if frame.columns.nlevels > 1:
        headers = [" ".join(map(_text, parts)).strip() for parts in frame.columns]
        is_quotes = any("close" in header.casefold() for header in headers)
        if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and not is_quotes:
            frame = frame.T  # the levels are keys, such as store and product
        else:
            frame = frame.set_axis(headers, axis=1)
    if frame.index.names == [None] and pd.api.types.is_integer_dtype(frame.index):
        return frame
    index = frame.index.to_frame(index=False).set_axis([n or "" for n in frame.index.names], axis=1)
    index = index.loc[:, [not name or name not in frame.columns for name in index]]
    return pd.concat([index, frame.reset_index(drop=True)], axis=1)


def _column(column: "pd.Series") -> Any:
    import pandas as pd
    import pyarrow as pa

    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):  # as with numbers among text
        return pa.array([None if cell is pd.NA or cell != cell else _text(cell) for cell in column])


def _text(label: Any) -> str:
    label = getattr(label, "start_time", label)
    if hasattr(label, "isoformat"):
        return str(label.isoformat()).removesuffix("T00:00:00")
    return "" if label is None else str(label)
