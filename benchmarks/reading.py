"""The reader beside `pandas.read_csv`, on a sales log of about 69 MB."""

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


def write_log(path: Path, rows_a_receipt: int, date_format: str) -> None:
    rng = np.random.default_rng(0)
    receipt, product = np.arange(_ROWS) // rows_a_receipt, rng.integers(_PRODUCTS, size=_ROWS)
    seconds = np.sort(rng.integers(365 * 86_400, size=receipt[-1] + 1))[receipt]
    columns = {
        "Invoice": 500_000 + receipt,
        "StockCode": [
            f"{20_000 + code}{'AB'[code % 2] * (code % 7 == 0)}" for code in product.tolist()
        ],
        "Description": [f"PRODUCT NUMBER {code}" for code in product.tolist()],
        "Quantity": rng.geometric(0.2, _ROWS) * rng.choice([1, -1], _ROWS, p=[0.98, 0.02]),
        "InvoiceDate": pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s"),
        "Price": 0.45 + product % 90 / 10,
        "Customer": 12_000 + receipt % 4_000,
        "Country": "Netherlands",
    }
    pd.DataFrame(columns).to_csv(path, index=False, date_format=date_format, float_format="%.2f")


def read(path: Path, ours: bool) -> Measured:
    before, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    if ours:
        assert read_table(path, "demand").values.shape == (365, _PRODUCTS)
    else:
        pd.read_csv(path, parse_dates=["InvoiceDate"])
    added = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return {"seconds": time.perf_counter() - started, "added": added}


def written(path: Path, form: tuple[int, str]) -> Measured:
    write_log(path, *form)  # in a process of its own, whose peak memory no later one inherits
    return {}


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
    print(table(header, rows))


if __name__ == "__main__":
    main()
