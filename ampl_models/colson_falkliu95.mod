# Colson, Marcotte and Savard (2005), Table 1, FalkLiu95. The start is the paper's first.
#
# Optimum: F = -2.25 at x = y = (0.75, 0.75).

include bilevel_nl.inc;

var x {1..2} := 0;
var y {1..2} >= 0.5, <= 1.5, := 1, suffix level 2;

minimize leader: sum {i in 1..2} (x[i]^2 - 3*x[i] + y[i]^2);

minimize follower: sum {i in 1..2} (y[i] - x[i])^2 suffix level 2;
