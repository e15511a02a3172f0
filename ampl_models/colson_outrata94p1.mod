# Colson, Marcotte and Savard (2005), Table 1, Outrata94P1. The start is the paper's first.
#
# Optimum: F = 3.2077.

include bilevel_nl.inc;

var x >= 0, <= 10, := 0;
var y {1..2} >= 0, suffix level 2;

minimize leader: ((y[1] - 3)^2 + (y[2] - 4)^2) / 2;

minimize follower:
    (0.5 + 0.1*x) * y[1]^2 + (0.5 + 0.05*x) * y[2]^2 - (3 + 1.333*x) * y[1] - x * y[2] suffix level 2;
subject to line: -0.333*y[1] + y[2] + 0.1*x <= 1 suffix level 2;
subject to disc: y[1]^2 + y[2]^2 - 0.1*x <= 9 suffix level 2;
