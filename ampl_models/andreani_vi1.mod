# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 4, test 1 (problem 9 of Facchinei,
# Jiang and Qi). The start is the paper's.
#
# Optimum: F = 0, at x = y = (5, 9) and on the segment from (9, 6) to (10, 5).

include bilevel_nl.inc;

var x {1..2} >= 0, <= 10, := 0;
var y {i in 1..2} := 0, suffix level 2, suffix pair i;

minimize leader: 0.5 * sum {i in 1..2} (x[i] - y[i])^2;

# The mapping of the variational inequality ...
subject to m1: 2*y[1] + 8/3*y[2] - 34 >= 0 suffix level 2 suffix pair 1;
subject to m2: 1.25*y[1] + 2*y[2] - 24.25 >= 0 suffix level 2 suffix pair 2;

# ... and its set, which moves with the leader.
subject to room {i in 1..2}: y[i] <= 15 - x[3 - i] suffix level 2;
