# Colson, Marcotte and Savard (2005), Table 1, Bard88Ex3. The start is BOLIB's.
#
# Optimum: F = -12.68 at x = (0, 2), y = (1.875, 0.906).

include bilevel_nl.inc;

var x1 >= 0, := 0;
var x2 >= 0, := 2;
var y1 >= 0, := 4, suffix level 2;
var y2 >= 0, := 1, suffix level 2;

minimize leader: -x1^2 - 3*x2 - 4*y1 + y2^2;
subject to budget: x1^2 + 2*x2 <= 4;

minimize follower: 2*x1^2 + y1^2 - 5*y2 suffix level 2;
subject to g1: x1^2 - 2*x1 + x2^2 - 2*y1 + y2 >= -3 suffix level 2;
subject to g2: x2 + 3*y1 - 4*y2 >= 4 suffix level 2;
