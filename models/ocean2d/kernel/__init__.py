"""The ocean's theta step for the `compiled` engine.

It restates `equations.py` for one core; tests hold the two together. Only T and S evolve: the
flow follows from them by one tridiagonal solve per level.

    memory      where everything lies in the one work array
    drift       the flow and the tracers' drift
    step        the theta equation, corrected until its defect is within the tolerance
    increment   the correction, in single precision
    convection  convective adjustment, and the correction with it
    adjoint     the transposed step
    build       the constants, and the `Kernel`
"""

from .build import build_kernel

__all__ = ["build_kernel"]
