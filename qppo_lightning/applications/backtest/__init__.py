"""Walk-forward backtests: their folds, verdict and report."""
