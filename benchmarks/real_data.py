"""Real data as the files that a user would have. None of it is part of this repository."""

from pathlib import Path

import pandas as pd

BAKERY_AHEAD = ["is_holiday", "is_holiday_next2days", "is_schoolholiday", "promotion_currentweek"]


def sp500(out: Path) -> Path:
    """The daily prices of 20 stocks that skfolio ships."""
    path = out / "sp500.csv"
    if not path.exists():
        from skfolio.datasets import load_sp500_dataset

        out.mkdir(parents=True, exist_ok=True)
        load_sp500_dataset().to_csv(path)
    return path


def bakery(source: Path, out: Path) -> Path:
    """The daily sales that ddop ships, from the folder of its unpacked package."""
    folder = next(source.rglob("bakery_data.csv"), None)
    if folder is None:
        raise SystemExit(f"{source} holds no bakery_data.csv.")
    days = pd.read_csv(folder)[["date", "store", "product", *BAKERY_AHEAD]]
    days["sales"] = pd.read_csv(folder.with_name("bakery_target.csv")).iloc[:, 0]
    out.mkdir(parents=True, exist_ok=True)
    days.to_csv(out / "bakery.csv", index=False)
    return out / "bakery.csv"
