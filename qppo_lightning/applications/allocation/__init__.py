"""A portfolio that reacts to risk: its market, accounts, rules, trades and backtest."""
