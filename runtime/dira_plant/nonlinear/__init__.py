"""The user's own plant, a Python class or an FMU, in place of a scenario's linear model."""
