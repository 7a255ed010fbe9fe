"""The files of a run. Nothing here needs MPI."""
