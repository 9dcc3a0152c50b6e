"""For a plant that shows noisy outputs. Start at `estimator`."""
