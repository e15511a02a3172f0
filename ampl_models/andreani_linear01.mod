# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 1, test 1 (problem 9.2.2 of the
# handbook of Floudas et al.). The start is the paper's.
#
# Optimum: F = -13 at x = 5, y = (4, 2).

include bilevel_nl.inc;

var x >= 0, := 4;
var y1 >= 0, <= 4, suffix level 2;
var y2, suffix level 2;

minimize leader: -x - 3*y1 + 2*y2;

minimize follower: -y1 suffix level 2;
subject to g1: -2*x + y1 + 4*y2 <= 16 suffix level 2;
subject to g2: 8*x + 3*y1 - 2*y2 <= 48 suffix level 2;
subject to g3: -2*x + y1 - 3*y2 <= -12 suffix level 2;
