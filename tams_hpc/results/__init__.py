"""The statistics of finished realizations. Nothing here needs MPI."""
