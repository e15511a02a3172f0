# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 1, test 6 (problem 9.2.7 of the
# handbook of Floudas et al.). The start is the paper's.
#
# Optimum: F = -49 at x = 16, y = 11.

include bilevel_nl.inc;

var x >= 0, := 15;
var y >= 0, := 15, suffix level 2;

minimize leader: -x - 3*y;

minimize follower: -x + 3*y suffix level 2;
subject to g1: x + 2*y >= 10 suffix level 2;
subject to g2: x - 2*y <= 6 suffix level 2;
subject to g3: 2*x - y <= 21 suffix level 2;
subject to g4: x + 2*y <= 38 suffix level 2;
subject to g5: -x + 2*y <= 18 suffix level 2;
