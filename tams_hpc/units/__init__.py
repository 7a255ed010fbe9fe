"""Scaling a model so that no answer depends on the units that its author chose."""
