# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 1, test 9 (problem 9.2.10 of the
# handbook of Floudas et al.). The start is the paper's.
#
# Optimum: F = 28/9 at x = 8/9, y = 20/9.

include bilevel_nl.inc;

var x >= 0, := 1;
var y >= 0, := 1, suffix level 2;

minimize leader: x + y;

minimize follower: -5*x - y suffix level 2;
subject to g1: x + 0.5*y >= 2 suffix level 2;
subject to g2: -0.25*x + y <= 2 suffix level 2;
subject to g3: x + 0.5*y <= 8 suffix level 2;
subject to g4: x - 2*y <= 2 suffix level 2;
