"""What a script calls, and what it gets back. The commands call the same."""
