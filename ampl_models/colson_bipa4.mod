# Colson, Marcotte and Savard (2005), Table 1, BIPA4. The start is BOLIB's.
#
# Optimum: F = 88.79 at x = 0, y = 0.577.

include bilevel_nl.inc;

var x >= 0, := 1.5;
var y >= 0, := 2.25, suffix level 2;

minimize leader: x^2 + (y - 10)^2;
subject to coupling: x + 2*y <= 6;

minimize follower: x^3 - x^2 + x + 2*y^3 - 2*y suffix level 2;
subject to g1: 2*y - x <= 3 suffix level 2;
