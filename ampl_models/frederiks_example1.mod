# Frederiks and Still (2000), Example 1, with the shared row as the leader's. The paper gives no
# start.
#
# Optimum: F = 4 at x = 0, y = 4.

include bilevel_nl.inc;

var x;
var y >= 0, <= 4, suffix level 2;

maximize leader: x + y;
subject to shared: x + 2*y <= 8 suffix level 1;

maximize follower: x + y suffix level 2;
