# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 1, test 2 (problem 9.2.3 of the
# handbook of Floudas et al.). The start is the paper's.
#
# Optimum: F = -16 at x = 4, y = 4.
#
# MacMPEC's ex9.1.2 makes y binary, which is another problem; this one has the paper's point and
# value.

include bilevel_nl.inc;

var x >= 0, := 5;
var y >= 0, suffix level 2;

minimize leader: -x - 3*y;

minimize follower: y suffix level 2;
subject to g1: -x + y <= 3 suffix level 2;
subject to g2: x + 2*y <= 12 suffix level 2;
subject to g3: 4*x - y <= 12 suffix level 2;
