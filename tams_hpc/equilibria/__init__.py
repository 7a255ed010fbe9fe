"""Steady states: Newton's method and continuation."""
