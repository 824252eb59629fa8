"""Loss models, baselines, scores and reports."""
