"""From a job file, or from keywords, to checked settings."""
