"""Prices or returns as one table by date and asset."""

from qppo_lightning import compat

__getattr__ = compat.forward("data.prices")
