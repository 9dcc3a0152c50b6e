"""Stage 3: which actuator gets each channel."""
