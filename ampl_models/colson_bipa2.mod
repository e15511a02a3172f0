# Colson, Marcotte and Savard (2005), Table 1, BIPA2. The start is BOLIB's.
#
# Optimum: F = 17 at x = 1, y = 0.

include bilevel_nl.inc;

var x >= 0, := 4;
var y >= 0, suffix level 2;

minimize leader: (x - 5)^2 + (2*y + 1)^2;

minimize follower: (y - 1)^2 - 1.5*x*y + x^3 suffix level 2;
subject to g1: 3*x - y >= 3 suffix level 2;
subject to g2: x - 0.5*y <= 4 suffix level 2;
subject to g3: x + y <= 7 suffix level 2;
