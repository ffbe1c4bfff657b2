"""Cells as dates, numbers, booleans and names."""
