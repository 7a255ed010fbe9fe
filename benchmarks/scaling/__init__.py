"""Finer grids and more ranks."""
