# Colson, Marcotte and Savard (2005), Table 1, TOLL4: two travellers, of whom the second would
# pass both tolls; a toll may be a subsidy. The start is BOLIB's.
#
# Optimum: F = -8 at x = (5, -2), with f = 14.
#
# BOLIB charges the travellers twice the toll. Charged once, F and f are the paper's.

include bilevel_nl.inc;

var x {1..2} := 1;
var y {1..4} >= 0, := 1, suffix level 2;

minimize leader: -(x[1]*y[1] + (x[1] + x[2])*y[2]);

minimize follower: (3 + x[1])*y[1] + (3 + x[1] + x[2])*y[2] + 8*y[3] + 6*y[4] suffix level 2;
subject to trip {t in 1..2}: y[t] + y[t + 2] = 1 suffix level 2;
