"""Running the many realizations of a job."""
