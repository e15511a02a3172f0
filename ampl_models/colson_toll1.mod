# Colson, Marcotte and Savard (2005), Table 1, TOLL1: tolls on three arcs of a network that one
# traveller crosses by the cheapest path. The start is BOLIB's.
#
# Optimum: F = -7, a revenue of 7, with f = 12.

include bilevel_nl.inc;

set ARCS dimen 2;
set TOLLED within ARCS;

param cost {ARCS};

var toll {(i,j) in TOLLED} >= 0, := if i = 1 then 0 else 5;
var flow {ARCS} >= 0, suffix level 2;
var revenue = sum {(i,j) in TOLLED} toll[i,j] * flow[i,j];

minimize leader: -revenue;

minimize traveller: revenue + sum {(i,j) in ARCS} cost[i,j] * flow[i,j] suffix level 2;
subject to balance {k in 1..4}:
    sum {(k,j) in ARCS} flow[k,j] - sum {(i,k) in ARCS} flow[i,k] = (if k = 1 then 1) suffix level 2;

data;

set TOLLED := (1,5) (2,3) (4,5);

param: ARCS: cost :=
    1 2  2    1 3  6    1 5  5    2 3  0
    2 4  4    3 4  2    3 5  6    4 5  0 ;
