"""The checked settings of a job."""
