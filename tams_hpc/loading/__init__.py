"""From a job file, or from keywords, to checked settings and the model that they name."""
