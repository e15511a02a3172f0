# Colson, Marcotte and Savard (2005), Table 1, BIPA3. The start is BOLIB's.
#
# Optimum: F = 2 at x = 4, y = 0.

include bilevel_nl.inc;

var x >= 0, := 4;
var y >= 0, suffix level 2;

minimize leader: (x - 5)^4 + (2*y + 1)^4;
subject to coupling: x + y <= 4;

minimize follower: exp(y - x) + (x + y)^2 + 2*x + 6*y suffix level 2;
subject to g1: y - x <= 2 suffix level 2;
