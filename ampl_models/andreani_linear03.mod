# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 1, test 3 (problem 9.2.4 of the
# handbook of Floudas et al.). The start is the paper's.
#
# Optimum: F = -29.2 at x = (0, 0.9), y = (0, 0.6, 0.4, 0, 0, 0).

include bilevel_nl.inc;

var x {1..2} >= 0, := 0.5;
var y {1..6} >= 0, := 0.5, suffix level 2;

minimize leader: -8*x[1] - 4*x[2] + 4*y[1] - 40*y[2] - 4*y[3];

minimize follower: x[1] + 2*x[2] + y[1] + y[2] + 2*y[3] suffix level 2;
subject to g1: -y[1] + y[2] + y[3] + y[4] = 1 suffix level 2;
subject to g2: 2*x[1] - y[1] + 2*y[2] - 0.5*y[3] + y[5] = 1 suffix level 2;
subject to g3: 2*x[2] + 2*y[1] - y[2] - 0.5*y[3] + y[6] = 1 suffix level 2;
