"""From a job file to checked settings to a study that wires the parts together."""
