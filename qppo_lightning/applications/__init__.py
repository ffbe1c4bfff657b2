"""Orders and trades from a user's own files, and their backtests."""
