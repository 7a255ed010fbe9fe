"""A run's report: one page, with its figures, table and job file beside it. It needs no MPI."""
