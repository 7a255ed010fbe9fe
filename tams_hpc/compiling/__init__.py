"""Compiling with Numba, and keeping the code on disk."""
