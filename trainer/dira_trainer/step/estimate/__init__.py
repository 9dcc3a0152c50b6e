"""Stage 1: from a measurement to the state, the loads, the actuators' queues and the channels."""
