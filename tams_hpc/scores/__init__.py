"""Functions of the state that define the event or steer the sampling."""
