"""Time on one core, and the time to start."""
