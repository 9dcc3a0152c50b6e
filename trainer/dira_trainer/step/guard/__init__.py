"""The guard around a step: a certified controller takes over while the plant is out of bounds."""
