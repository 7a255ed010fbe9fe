"""Sampling a model with equations: the choice of its engine, its ranks and its findings."""
