"""The basin of Baars et al. (2020) in three dimensions, on a rotating Earth."""

from .model import Ocean3D

__all__ = ["Ocean3D"]
