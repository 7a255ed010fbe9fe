"""Steady states: Newton's method, continuation and stability."""
