# Frederiks and Still (2000), Example 1, with the shared row passed to the follower. The paper
# gives no start.
#
# Optimum: F = 8 at x = 8, y = 0.

model frederiks_example1.mod;

let shared.level := 2;
