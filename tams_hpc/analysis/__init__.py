"""What is computed and checked once for a parameter point, and its cache."""
