"""Callbacks and loggers: curves, validation, pictures, checkpoints, progress and W&B."""
