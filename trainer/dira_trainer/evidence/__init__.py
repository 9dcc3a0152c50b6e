"""How well a model does: scores, baselines and the report."""
