"""What the solvers of one run share."""
