"""What a model provides."""
