"""Estimators. They see an engine, and never PETSc, MPI or single steps."""
