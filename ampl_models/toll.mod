# A road owner sets a toll. Ten trucks then take the cheapest of the toll road, a small ferry and
# a long detour.
#
# Optimum: a revenue of 49 at a toll of 7, where the trucks are indifferent between road and
# detour.

include bilevel_nl.inc;

var toll >= 0;
var road >= 0, suffix level 2;
var ferry >= 0, <= 3, suffix level 2;
var detour >= 0, suffix level 2;

maximize revenue: toll * road;

minimize cost: (1 + toll) * road + 4 * ferry + 8 * detour suffix level 2;
subject to trucks: road + ferry + detour = 10 suffix level 2;
