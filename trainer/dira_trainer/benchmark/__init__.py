"""Scenarios by methods by seeds: each run trained, scored, and kept in a folder of results."""
