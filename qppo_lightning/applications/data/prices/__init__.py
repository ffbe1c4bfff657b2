"""Prices or returns as one table by date and asset."""
