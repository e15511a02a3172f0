# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 2, test 2 (problem 9.3.3 of the
# handbook of Floudas et al.). The start is the paper's.
#
# Optimum: F = 100 at x = 10, y = 10.

include bilevel_nl.inc;

var x >= 0, <= 15, := 1;
var y >= 0, <= 20, := 1, suffix level 2;

minimize leader: x^2 + (y - 10)^2;
subject to coupling: y <= x;

minimize follower: (x + 2*y - 30)^2 suffix level 2;
subject to g1: x + y <= 20 suffix level 2;
