# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 2, test 5 (problem 9.3.6 of the
# handbook of Floudas et al.). The start is the paper's.
#
# Optimum: F = 5 at x = 1, y = 3.
#
# The table lists two leader variables, but its points have one.

include bilevel_nl.inc;

var x >= 0, <= 8, := 0;
var y := 0, suffix level 2;

minimize leader: (x - 3)^2 + (y - 2)^2;

minimize follower: (y - 5)^2 suffix level 2;
subject to g1: -2*x + y <= 1 suffix level 2;
subject to g2: x - 2*y <= 2 suffix level 2;
subject to g3: x + 2*y <= 14 suffix level 2;
