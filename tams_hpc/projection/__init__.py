"""Covariances, the bases that are made from them, and time steps in a basis."""
