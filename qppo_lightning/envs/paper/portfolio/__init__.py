"""Portfolios: their accounts, markets, classical rules and today's weights."""
