# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 2, test 8 (problem 9.3.9 of the
# handbook of Floudas et al.). The start is the paper's.
#
# Optimum: F = 1.5 at x = 0.25, y = 0.
#
# At x = 0.25 the follower is indifferent, and the tie goes to the leader.

include bilevel_nl.inc;

var x >= 0, <= 1, := 0;
var y >= 0, <= 1, := 0, suffix level 2;

minimize leader: -4*x*y + 3*y + 2*x + 1;

minimize follower: (4*x - 1) * y suffix level 2;
