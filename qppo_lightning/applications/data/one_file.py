"""One file's series, before their gaps are dealt with."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from qppo_lightning.applications.data.formats.cells import read_grid
from qppo_lightning.applications.data.layout.date_columns import clock_of
from qppo_lightning.applications.data.layout.detection import Layout, find_layout, first_table
from qppo_lightning.applications.data.layout.sideways import check_direction, read_sideways
from qppo_lightning.applications.data.mapping import Mapping, with_keys
from qppo_lightning.applications.data.parsing.booleans import flags_as_numbers
from qppo_lightning.applications.data.parsing.dates import check_outliers, parse_dates
from qppo_lightning.applications.data.prices import crsp
from qppo_lightning.applications.data.prices.alignment import by_date, market_values
from qppo_lightning.applications.data.prices.series import guess_kind, read_series
from qppo_lightning.applications.data.sales.amounts import by_day, read_sales
from qppo_lightning.config.environments import Keys, ReadOptions
from qppo_lightning.config.typed import text_lists

Found: TypeAlias = pd.DataFrame | dict[str, pd.Series]


def read_file(
    path: Path,
    kind: str | None,
    options: ReadOptions,
    notes: list[str],
    table: str = "",
    typed: Keys | None = None,
    apart: Sequence[str] = (),
) -> tuple[str, Found]:
    """`demand` with sums by day, or `prices`, `returns` or `percent` with each asset's series.

    Another `table` than the main one has `typed` keys, and words like True and no for 1 and 0.
    """
    typed = (typed or {}) if table else mapping_keys(options)
    grid = read_grid(path, with_keys(options, typed), notes)
    mapping = Mapping(table, str(path), grid, typed)
    options = with_keys(options, mapping.keys)
    cells = first_table(flags_as_numbers(grid.cells) if table else grid.cells, notes)
    cells = mapping.select(cells, notes, apart)
    if (wide := read_sideways(cells, mapping, options, grid.separator, notes)) is not None:
        counts = options.periods_in or (wide.fillna(0) % 1 == 0).all(axis=None)
        whole = counts and not options.values
        dates = pd.Series(wide.index) if isinstance(wide.index, pd.DatetimeIndex) else None
        series = dict(wide.reset_index(drop=True).items())
        if (kind or ("demand" if whole else "prices")) == "demand":
            sums = by_day(series, dates, notes)
            sums.attrs = wide.attrs
            return "demand", sums
        holds = market_values(series, options.values, False, notes)
        return holds, by_date(series, dates, holds, notes)

    layout = find_layout(cells, kind, options, notes)
    if layout.dates is None:
        notes.append("There is no date column, so the rows are taken as oldest first.")
    if (kind or guess_kind(layout, options)) == "demand":
        check_direction(layout, options)
        return "demand", read_sales(layout, mapping, options, grid.separator, notes)
    _add_time_of_day(layout, options)
    by_convention = crsp.apply_conventions(layout, options, notes)
    top = layout.body.iloc[:20]
    plain = [column for column in layout.numeric if not top[column].str.endswith("%").any()]
    has_percent = not plain
    if not options.values:  # beside prices, a percentage is a change and no asset
        layout.numeric = plain or layout.numeric
    series = read_series(layout, mapping, options, grid.separator, notes)
    if layout.dates is not None and not mapping.is_settled:
        check_outliers(layout.dates)
    holds = market_values(series, options.values or by_convention, has_percent, notes)
    return holds, by_date(series, layout.dates, holds, notes)


def mapping_keys(options: ReadOptions) -> Keys:
    """The keys of the main file that say what its columns mean."""
    names = ("where", "ignore", "keys", "quantity", "date_column", "date_format", "decimal")
    return text_lists({name: getattr(options, name) for name in names}, "where")


def _add_time_of_day(layout: Layout, options: ReadOptions) -> None:
    """Several prices on a day are ordered by their time, which may have a column of its own."""
    if layout.written is None or layout.dates is None or not layout.dates.duplicated().any():
        return
    layout.dates = parse_dates(layout.written, options.date_format)
    if (layout.dates == layout.dates.dt.normalize()).all() and (
        clock := clock_of(layout.body, layout.headers)
    ):
        column, times = clock
        layout.dates = layout.dates + times
        layout.body = layout.body.drop(columns=column)
        layout.numeric = [other for other in layout.numeric if other != column]
        del layout.headers[column]
