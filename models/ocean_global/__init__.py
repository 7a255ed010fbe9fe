"""A global ocean with real continents, depths and winds."""

from .model import OceanGlobal

__all__ = ["OceanGlobal"]
