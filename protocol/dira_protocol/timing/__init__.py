"""Which step an actuator is in, with no tick from the plant. Times are whole microseconds."""
