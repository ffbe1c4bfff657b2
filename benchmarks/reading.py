"""The reader beside `pandas.read_csv` on a sales log, and on files of ten times the size."""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.pages import table
from benchmarks.probes import Measured, measure
from qppo_lightning.applications.data.table import read_table

_ROWS, _PRODUCTS, _REPEATS = 860_000, 4_000, 3
_LOGS = {
    "A time for each receipt": (20, "%Y-%m-%d %H:%M:%S"),
    "A time for each row": (1, "%Y-%m-%d %H:%M:%S"),
}


def write_log(path: Path, rows_a_receipt: int, date_format: str, rows: int = _ROWS) -> None:
    rng = np.random.default_rng(0)
    receipt, product = np.arange(rows) // rows_a_receipt, rng.integers(_PRODUCTS, size=rows)
    seconds = np.sort(rng.integers(365 * 86_400, size=receipt[-1] + 1))[receipt]
    columns = {
        "Invoice": 500_000 + receipt,
        "StockCode": [
            f"{20_000 + code}{'AB'[code % 2] * (code % 7 == 0)}" for code in product.tolist()
        ],
        "Description": [f"PRODUCT NUMBER {code}" for code in product.tolist()],
        "Quantity": rng.geometric(0.2, rows) * rng.choice([1, -1], rows, p=[0.98, 0.02]),
        "InvoiceDate": pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s"),
        "Price": 0.45 + product % 90 / 10,
        "Customer": 12_000 + receipt % 4_000,
        "Country": "Netherlands",
    }
    pd.DataFrame(columns).to_csv(path, index=False, date_format=date_format, float_format="%.2f")


def read(path: Path, ours: bool) -> Measured:
    before, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    if ours:
        assert len(read_table(path).values) >= 365
    else:
        pd.read_csv(path, parse_dates=["InvoiceDate"])
    added = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return {"seconds": time.perf_counter() - started, "added": added}


def written(path: Path, form: tuple[int, str]) -> Measured:
    write_log(path, *form)  # in a process of its own, whose peak memory no later one inherits
    return {}


def write_sized(path: Path, form: str, times: int) -> Measured:
    """A file that grows by its rows, its series or its dates."""
    rng = np.random.default_rng(0)
    if form == "Rows of a sales log":
        write_log(path, 20, "%Y-%m-%d %H:%M:%S", 200_000 * times)
    elif form == "Products, each in a row":
        weeks = pd.date_range("2017-01-02", periods=365, freq="7D").astype(str)
        sales = pd.DataFrame(rng.poisson(5, (3_000 * times, len(weeks))), columns=weeks)
        sales.add_prefix("p", axis=0).to_csv(path, index_label="product")
    else:
        days = pd.bdate_range("1900-01-01", periods=3_000 * times, name="date")
        prices = 100 * rng.lognormal(0, 0.002, (len(days), 200)).cumprod(0)
        pd.DataFrame(prices.round(2), days).add_prefix("a").to_csv(path)
    return {}


def growth() -> str:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for form in ("Rows of a sales log", "Products, each in a row", "Dates of 200 assets"):
            sizes = []
            for times in (1, 10):
                measure(write_sized, path, form, times)
                sizes.append(measure(read, path, True))
            ratios = [f"{sizes[1][key] / sizes[0][key]:.1f}" for key in ("seconds", "added")]
            rows.append([form, f"{path.stat().st_size / 1e6:.0f}", *ratios])
    return table(["Ten times the", "MB", "Time", "Memory added"], rows)


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for name, form in _LOGS.items():
            measure(written, path, form)
            pairs = [
                (measure(read, path, True), measure(read, path, False)) for _ in range(_REPEATS)
            ]
            slower, larger = (
                np.median([a[k] / b[k] for a, b in pairs]) for k in ("seconds", "added")
            )
            seconds, size = np.median([a["seconds"] for a, _ in pairs]), path.stat().st_size / 1e6
            rows.append([name, f"{size:.0f}", f"{seconds:.1f}", f"{slower:.1f}", f"{larger:.1f}"])
    header = ["Log", "MB", "Seconds", "Time over pandas", "Memory over pandas"]
    print(table(header, rows), growth(), sep="\n\n")


if __name__ == "__main__":
    main()
