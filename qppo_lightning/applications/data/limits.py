"""How large a table may be. Each limit is checked before the memory for it is taken."""

from qppo_lightning.errors import InputError

LIMITS = {
    "MB": 1_000,
    "rows": 20_000_000,
    "cells": 200_000_000,
    "series": 200_000,
    "years": 200,
    "periods times series": 100_000_000,
}


def check_limit(amount: float, unit: str) -> None:
    if amount > LIMITS[unit]:
        raise InputError(
            f"it is past the limit of {LIMITS[unit]:,} {unit}. "
            "Keep only the rows, columns and dates that you need."
        )
