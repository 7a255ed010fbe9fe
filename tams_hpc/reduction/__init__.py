"""Low-rank covariances, and the bases that the `projected` engine steps in."""
