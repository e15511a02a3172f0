# Colson, Marcotte and Savard (2005), Table 1, TOLL5: two travellers and one toll. The start is
# BOLIB's.
#
# Optimum: F = -5 at x = 5, with f = 14.
#
# Not reconciled: the paper reports F = -11 and f = 34, which no numbers of travellers give with
# BOLIB's costs. This is BOLIB's problem with the toll charged once, as in the other toll
# problems.

include bilevel_nl.inc;

var x := 1;
var y {1..4} >= 0, := 1, suffix level 2;

minimize leader: -x * (y[1] + y[2]);

minimize follower: (3 + x)*y[1] + (4 + x)*y[2] + 8*y[3] + 6*y[4] suffix level 2;
subject to trip {t in 1..2}: y[t] + y[t + 2] = 1 suffix level 2;
