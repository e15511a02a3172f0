# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 1, test 8 (problem 9.2.9 of the
# handbook of Floudas et al.). The start is the paper's.
#
# Optimum: F = -3.25 at x = (2, 0), y = (1.5, 0).
#
# The paper improves on the value -1.75 that it quotes from the literature.

include bilevel_nl.inc;

var x {1..2} >= 0, := 1;
var y {1..2} >= 0, := 1, suffix level 2;

minimize leader: -2*x[1] + x[2] + 0.5*y[1];
subject to budget: x[1] + x[2] <= 2;

minimize follower: -4*y[1] + y[2] suffix level 2;
subject to g1: 2*x[1] - y[1] + y[2] >= 2.5 suffix level 2;
subject to g2: x[1] - 3*x[2] + y[2] <= 2 suffix level 2;
