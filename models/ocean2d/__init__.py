"""The two-dimensional Atlantic overturning circulation of Baars et al. (2020)."""

from .model import Ocean2D

__all__ = ["Ocean2D"]
