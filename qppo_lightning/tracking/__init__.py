"""Callbacks and loggers: curves, pictures, checkpoints, progress and W&B."""
