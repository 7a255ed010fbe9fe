"""Error bars, methods and the paper. These take hours."""
