"""Stage 2: from the reference and the loads to the state and input to steer to."""
