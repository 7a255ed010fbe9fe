"""A model's equations as the solvers see them: in units of order one, and with any forcing."""
