# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 1, test 5 (problem 9.2.6 of the
# handbook of Floudas et al.). The start is the paper's.
#
# Optimum: F = -1, at x = 1, y = (0, 0) and at x = 0, y = (0, 1).

include bilevel_nl.inc;

var x >= 0, := 0.5;
var y1 >= 0, := 0.5, suffix level 2;
var y2 >= 0, suffix level 2;

minimize leader: -x + 10*y1 - y2;

minimize follower: -y1 - y2 suffix level 2;
subject to g1: x + y1 <= 1 suffix level 2;
subject to g2: x + y2 <= 1 suffix level 2;
subject to g3: y1 + y2 <= 1 suffix level 2;
