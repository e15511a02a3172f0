"""Search over a leader's integer decisions, with the follower solved exactly at each."""
