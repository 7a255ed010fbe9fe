"""The checks of a model and of an installation, for a run and for `tams doctor`."""
