"""ties=pessimistic: the best value that the leader gets whichever best response the follower takes."""
