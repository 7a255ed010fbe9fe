"""The most likely path to B, and the adjoint that finds it."""
