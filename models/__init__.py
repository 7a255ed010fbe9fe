"""The built-in models. They use only what `tams_hpc` offers to any model."""
