# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 1, test 4 (problem 9.2.5 of the
# handbook of Floudas et al.). The start is the paper's.
#
# Optimum: F = -37 at x = 19, y = 14.

include bilevel_nl.inc;

var x >= 0, := 2;
var y >= 0, := 2, suffix level 2;

minimize leader: x - 4*y;

minimize follower: y suffix level 2;
subject to g1: -2*x + y <= 0 suffix level 2;
subject to g2: 2*x + 5*y <= 108 suffix level 2;
subject to g3: 2*x - 3*y <= -4 suffix level 2;
