"""For a plant whose whole state is measured exactly. Start at `estimator`."""
