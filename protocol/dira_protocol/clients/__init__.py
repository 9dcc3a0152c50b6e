"""A client for each role: plant, actuator, learner and operator."""
