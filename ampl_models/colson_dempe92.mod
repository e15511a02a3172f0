# Colson, Marcotte and Savard (2005), Table 1, Dempe92. The paper does not give its start; its six
# iterations, all rejected, fit this one.
#
# Optimum: F = 28.25 at x = 0, y = 0, where the follower has no multiplier. The paper stays at the
# local minimum F = 31.25, at x = 1, y = 1.

include bilevel_nl.inc;

var x := 1;
var y := 1, suffix level 2;

minimize leader: (x - 3.5)^2 + (y + 4)^2;

minimize follower: (y - 3)^2 suffix level 2;
subject to cap: y^2 <= x suffix level 2;
