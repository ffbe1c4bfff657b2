"""Playing a policy on fresh episodes, its baselines, and the verdict between them."""

from qppo_lightning import compat

__getattr__ = compat.forward("evaluation.episodes", "evaluation.final")
