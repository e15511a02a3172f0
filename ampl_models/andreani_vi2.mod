# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 4, test 2 (problem 7 of Facchinei,
# Jiang and Qi). The start is the paper's.
#
# Optimum: F = 0 at x = (0, 0), y = (-10, -10). The paper ends at the local minimum F = 5, at x =
# (25, 30), y = (5, 10).
#
# The paper moves the leader's row into a penalty whose weight it does not give, and so reports
# 4.9999767. Here the row is imposed.

include bilevel_nl.inc;

var x {i in 1..2} >= 0, <= 50, := if i = 1 then 20 else 35;
var y {i in 1..2} >= -10, <= 20, suffix level 2, suffix pair i;

minimize leader: sum {i in 1..2} (2*x[i] - 3*y[i]) - 60;
subject to coupling: x[1] + x[2] + y[1] - 2*y[2] <= 40;

subject to mapping {i in 1..2}: 2 * (y[i] - x[i] + 20) >= 0 suffix level 2 suffix pair i;
subject to room {i in 1..2}: x[i] - 2*y[i] >= 10 suffix level 2;
