"""Where a grid's header, dates and series lie."""

from qppo_lightning import compat

__getattr__ = compat.forward("data.layout")
