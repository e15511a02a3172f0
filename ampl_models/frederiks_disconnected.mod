# Frederiks and Still (2000), section 2: a leader's row on y cuts the feasible set, y = |x|, in
# two. The paper gives no start.
#
# Optimum: F = 0 at any x <= -1. The other piece has a local minimum F = 2 at x = 1.

include bilevel_nl.inc;

var x;
var y, suffix level 2;

minimize leader: x + y;
subject to floor: y >= 1;

minimize follower: y suffix level 2;
subject to g1: y - x >= 0 suffix level 2;
subject to g2: y + x >= 0 suffix level 2;
