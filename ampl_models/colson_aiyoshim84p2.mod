# Colson, Marcotte and Savard (2005), Table 1, AiyoShim84P2. The start is BOLIB's.
#
# Optimum: F = 0, at x = (0, 0), y = (-10, -10) and at x = (0, 30), y = (-10, 10).

include bilevel_nl.inc;

var x {1..2} >= 0, <= 50, := 10;
var y {1..2} >= -10, <= 20, := 20, suffix level 2;

minimize leader: sum {i in 1..2} (2*x[i] - 3*y[i]) - 60;
subject to coupling: x[1] + x[2] + y[1] - 2*y[2] <= 40;

minimize follower: sum {i in 1..2} (y[i] - x[i] + 20)^2 suffix level 2;
subject to room {i in 1..2}: x[i] - 2*y[i] >= 10 suffix level 2;
