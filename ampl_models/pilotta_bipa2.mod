# Pilotta and Torres (2012), section 5.1: BIPA2 in the standard form that their package takes,
# with slacks. The start is that of Andreani et al.
#
# Optimum: F = 17 at x = 1, y[1] = 0.
#
# The text at hand has lost the paper's formulas and tables, so its other problems and its starts
# could not be recovered. It says that most come from the handbook of Floudas et al., as
# andreani_linear* and andreani_quadratic* do.

include bilevel_nl.inc;

var x >= 0, := 3;
var y {1..4} >= 0, suffix level 2;

minimize leader: (x - 5)^2 + (2*y[1] + 1)^2;

minimize follower: (y[1] - 1)^2 - 1.5*x*y[1] + x^3 suffix level 2;
subject to g1: -3*x + y[1] + y[2] = -3 suffix level 2;
subject to g2: x - 0.5*y[1] + y[3] = 4 suffix level 2;
subject to g3: x + y[1] + y[4] = 7 suffix level 2;
