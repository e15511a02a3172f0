# Andreani, Castro, Chela, Friedlander and Santos (2009), problem (43). The start is the paper's.
#
# Optimum: F = 0 at the origin, where the active rows are dependent and strict complementarity
# fails.

include bilevel_nl.inc;

var x >= 0, := 5;
var y >= 0, := 1, suffix level 2;

minimize leader: x^2 + y^2;

minimize follower: (y - x)^2 suffix level 2;
subject to cap: y <= x suffix level 2;
