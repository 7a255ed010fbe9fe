"""Engines that run whole path segments by the stochastic theta method."""
