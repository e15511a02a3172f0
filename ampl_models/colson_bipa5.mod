# Colson, Marcotte and Savard (2005), Table 1, BIPA5. The start is BOLIB's.
#
# Optimum: F = 2.75 at x = 1.94, y = (0, 1.21).

include bilevel_nl.inc;

var x >= 0, := 1;
var y {i in 1..2} >= 0, <= 4 / i, := 1, suffix level 2;

minimize leader: (x - y[2])^4 + (y[1] - 1)^2 + (y[1] - y[2])^2;

minimize follower: 2*x + exp(y[1]) + y[1]^2 + 4*y[1] + 2*y[2]^2 - 6*y[2] suffix level 2;
subject to g1: 6*x + y[1]^2 + exp(y[2]) <= 15 suffix level 2;
subject to g2: 5*x + y[1]^4 - y[2] <= 25 suffix level 2;
