"""Rows of sales as demand by period and product."""

from qppo_lightning import compat

__getattr__ = compat.forward("data.sales")
