"""The table across seeds as CSV, LaTeX or Markdown. Names stay text in each."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from qppo_lightning.io.files import write_atomically, write_csv
from qppo_lightning.io.text import number
from qppo_lightning.studies.results import MEASURES, finished_groups, seed_table

SUFFIXES = (".csv", ".tex", ".md")
_TITLES = (
    "Environment",
    "α",
    "Policy",
    "Objective",
    "Seeds",
    "Quantile",
    "CVaR",
    "Mean",
    "IQM",
    "P(improvement)",
)
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"},
    **{"α": r"$\alpha$", "±": r"$\pm$", "…": r"\ldots{}"},
}


def write_table(folders: Sequence[Path], out: Path) -> None:
    """CSV has every figure in full. The other two are for reading."""
    table, kind = seed_table(finished_groups(folders)), out.suffix.lower()
    if kind == ".csv":
        cells = table.astype(object).where(table.notna(), None)
        write_csv(out, list(table), cells.itertuples(index=False))
    else:
        rows = [list(_TITLES), *(_cells(row) for _, row in table.iterrows())]
        write_atomically(out, _latex(rows) if kind == ".tex" else _markdown(rows))


def _cells(row: pd.Series) -> list[str]:
    def shown(key: str, form: Callable[[float], str] = number) -> str:
        return "" if pd.isna(row.get(key)) else form(row[key])

    figures = [" ± ".join(filter(None, (shown(key), shown(f"{key}_margin")))) for key in MEASURES]
    names = [row["env"], f"{row['alpha']:g}", row["policy"], row["objective"], str(row["seeds"])]
    cells = [*names, *figures, shown("iqm"), shown("probability_of_improvement", "{:.2f}".format)]
    return [" ".join(cell.split()) for cell in cells]


def _latex(rows: list[list[str]]) -> str:
    """It needs the package booktabs."""

    def line(row: list[str]) -> str:
        cells = (cell.translate(str.maketrans(_LATEX)) for cell in row)
        return " & ".join(re.sub(r"^-(?=\d)", "$-$", cell) for cell in cells) + r" \\"

    header, *body = map(line, rows)
    columns = r"\begin{tabular}{lrll" + "r" * (len(_TITLES) - 4) + "}"
    return "\n".join(
        [columns, r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""]
    )


def _markdown(rows: list[list[str]]) -> str:
    header, *body = (
        [re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", cell) for cell in row] for row in rows
    )
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *body))
