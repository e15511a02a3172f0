# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 2, test 9 (problem 9.3.10 of the
# handbook of Floudas et al.). The start is the paper's.
#
# Optimum: F = 2 at x = 2, y = (6, 0).

include bilevel_nl.inc;

var x >= 2, <= 4, := 1;
var y {1..2} >= 0, := 1, suffix level 2;

minimize leader: x + y[2];

minimize follower: 2*y[1] + x*y[2] suffix level 2;
subject to demand: y[1] + y[2] >= x + 4 suffix level 2;
