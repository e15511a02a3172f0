"""Which solvers run, in what order and for how long."""
