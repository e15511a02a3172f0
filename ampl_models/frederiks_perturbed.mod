# Frederiks and Still (2000), section 3: the smallest preference of the follower moves the optimum
# by a whole unit. The paper gives no start.
#
# Optimum: F = 1 at x = 0, y = (1, 0).

model frederiks_degenerate.mod;

let epsilon := -0.001;
