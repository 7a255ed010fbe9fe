"""Figures, and a run's page with its table. Nothing here needs MPI."""
