"""The most likely routes to B, and the pushes and scores that follow them."""
