"""A plant's model from a logged run: `dira identify`."""
