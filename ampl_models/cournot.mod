# A Stackelberg-Cournot market. One firm commits to its output. Four rivals then choose theirs at
# the same time, in a Nash game.
#
# Optimum: a profit of 135.2 at an output of 26, with the price at 25.2.

include bilevel_nl.inc;

set RIVALS := 1..4;

param choke := 100;     # the price at which nothing sells
param own_cost := 20;
param cost {r in RIVALS} := 8 + 2*r;

var output >= 0;
var rival {r in RIVALS} >= 0, suffix level 2, suffix follower r;
var price = choke - output - sum {r in RIVALS} rival[r];

maximize profit: (price - own_cost) * output;

maximize rival_profit {r in RIVALS}: (price - cost[r]) * rival[r] suffix level 2 suffix follower r;
