"""Projected steps that never touch the grid, for a model whose drift is quadratic in its state."""
