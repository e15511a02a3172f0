"""The follower's response at a given x, with a bound on what any response could achieve."""
