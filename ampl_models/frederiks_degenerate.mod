# Frederiks and Still (2000), section 3: the follower is indifferent to y[1]. The paper gives no
# start.
#
# Optimum: F = 0 at x = 0, y = (0, 0).

include bilevel_nl.inc;

param epsilon default 0;

var x >= 0, <= 1;
var y {1..2} >= 0, <= 1, suffix level 2;

minimize leader: x + y[1];

minimize follower: epsilon * y[1] + y[2] suffix level 2;
