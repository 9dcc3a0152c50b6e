"""Emulated actuators and sensors: their processes, how packets reach them, and the plant's link."""
