"""A shop's orders for all its products: its files, forecasts, stock, rules and backtest."""
