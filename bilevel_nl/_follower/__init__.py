"""The follower's reply at a given x, and the final check."""
