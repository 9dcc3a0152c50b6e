"""The lossy Riccati equation, and the control law that knows the schedule."""
