"""Builds and runs one run from its settings; sweeps, reports and dashboards over many."""
