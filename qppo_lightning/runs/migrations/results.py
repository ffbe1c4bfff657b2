"""A stored `results.json`, with what later releases added as far as it follows from the rest."""

from qppo_lightning.runs.migrations.settings import Content


def upgrade(results: Content) -> Content:
    for figures in (results, results["sampled"], *results.get("baselines", {}).values()):
        if limit := figures.get("limit"):
            low, high = limit["interval"]
            inside = low <= limit.get("floor", limit.get("ceiling")) <= high
            limit.setdefault("clearly_missed", not (limit["met"] or inside))
            figures.setdefault("limits", [limit])
    return results
