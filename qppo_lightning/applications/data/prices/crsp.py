"""The conventions of CRSP's stock files, which most academic price data follow."""

import re

from qppo_lightning.applications.data.grid import as_text, per_value
from qppo_lightning.applications.data.layout.detection import Layout
from qppo_lightning.config.environments import ReadOptions
from qppo_lightning.io.text import find_name

_RETURNS, _PRICES = ("ret", "dlyret", "mthret", "retx"), ("prc", "dlyprc", "mthprc")
_CODES = {
    "returns": (r"^([A-Z]|-(44|55|66|77|88|99)(\.0*)?)$", "Codes count as missing returns"),
    "prices": (r"(?<![\deE])-|^0(\.0*)?$", "A negative price is a midpoint, and 0 a missing one"),
}


def apply_conventions(layout: Layout, options: ReadOptions, notes: list[str]) -> str | None:
    """Leave such a file's layout one column of values, and say whether of `returns` or `prices`.

    Returns go before prices, since they allow for splits and dividends. Another file gives None.
    """
    headed = {header.lower(): column for column, header in layout.headers.items()}
    fields = [name for name in (*_RETURNS, *_PRICES) if name in headed]
    if not (fields and ("permno" in headed or ("ticker" in headed and fields[-1] in _PRICES))):
        return None
    typed = [name.lower() for name in options.columns or [] if name.lower() in headed]
    wanted = typed or (_PRICES if options.values == "prices" else fields)
    if (field := next((name for name in wanted if name in fields), None)) is None:
        return None
    column, holds = headed[field], "returns" if field in _RETURNS else "prices"
    (pattern, meaning), cells = _CODES[holds], layout.body[column]
    plain = as_text(per_value(cells, lambda cell: re.sub(pattern, "", cell), object), cells.index)
    if len(lines := cells.index[plain != cells]):
        notes.append(f"{meaning} in {layout.headers[column]}, as on line {lines[0]}.")
    layout.body = layout.body.copy(deep=False)
    layout.body[column], layout.numeric = plain, [column]
    if options.keys is None and (key := _asset_column(layout, headed, options)) is not None:
        layout.assets_in = key
    return holds


def _asset_column(layout: Layout, headed: dict[str, int], options: ReadOptions) -> int | None:
    """The ticker, unless one is reused or changes, or `columns` names permanent numbers."""
    number, ticker = headed.get("permno"), headed.get("ticker")
    if number is None or ticker is None:
        return ticker if number is None else number
    pairs = layout.body[[number, ticker]].drop_duplicates()
    one_each = pairs[number].is_unique and pairs[ticker].is_unique and (pairs[ticker] != "").all()
    by_number = any(find_name(name, pairs[number].tolist()) for name in options.columns or [])
    return ticker if one_each and not by_number else number
