# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 3, BIPA1. The start is the
# paper's.
#
# Optimum: F = 230.27 at x = 6.08, y = 4.46.
#
# BOLIB has x <= 5, and the optimum 250. The paper's point needs x <= 15.

include bilevel_nl.inc;

var x >= 0, <= 15, := 10;
var y >= 0, <= 20, := 10, suffix level 2;

minimize leader: (10 - x)^3 + (10 - y)^3;
subject to coupling: y <= x;

minimize follower: (x + 2*y - 15)^4 suffix level 2;
subject to g1: x + y <= 20 suffix level 2;
