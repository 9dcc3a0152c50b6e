"""Judging the loop while it runs: the alarms, and the trial of a swapped model."""
