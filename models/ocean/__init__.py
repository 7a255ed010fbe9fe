"""What `ocean2d` and `ocean3d` share: parameters, forcing, most equations, and diagnostics."""
