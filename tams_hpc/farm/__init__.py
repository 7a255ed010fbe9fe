"""Groups of ranks, and the hand-out of realizations to them."""
