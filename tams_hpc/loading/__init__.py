"""Loading a job file, or keywords, as checked settings and the model that they name."""
