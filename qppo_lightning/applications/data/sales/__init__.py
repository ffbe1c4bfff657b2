"""Rows of sales as demand by period and product."""
