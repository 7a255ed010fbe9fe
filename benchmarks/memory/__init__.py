"""What is stored, and how it grows."""
