"""Each takes a step in one form, and gives it back smaller or quicker."""
