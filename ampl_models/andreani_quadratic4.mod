# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 2, test 4 (problem 9.3.5 of the
# handbook of Floudas et al.). The start is the paper's.
#
# Optimum: F = 0.5 at x = 3, y = (1, 2).

include bilevel_nl.inc;

var x >= 0;
var y {1..2} >= 0, suffix level 2;

minimize leader: 0.5 * sum {i in 1..2} (y[i] - 2)^2;

minimize follower: 0.5*y[1]^2 + y[2] suffix level 2;
subject to share: y[1] + y[2] = x suffix level 2;
