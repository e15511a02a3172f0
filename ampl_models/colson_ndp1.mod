# Colson, Marcotte and Savard (2005), Table 1, NDP1: buy or sell capacity on Braess's network,
# whose drivers each take their quickest route. The start is BOLIB's.
#
# Best value: F = 299.473, approached as three capacities tend to zero; the paper reports 300.5. A
# capacity of zero would divide by zero, so one millionth of each is kept.

include bilevel_nl.inc;

set NODES;
set ARCS within NODES cross NODES;

param free_time {ARCS};
param congestion {ARCS};
param supply {NODES} default 0;
param unit_cost default 100;

var extra {ARCS} >= -1 + 1e-6, := 0;     # capacity, on top of 1
var flow {ARCS} >= 0, suffix level 2;
var delay {(i,j) in ARCS} = congestion[i,j] * flow[i,j] / (1 + extra[i,j]);

minimize total_cost:
    sum {(i,j) in ARCS} ((free_time[i,j] + delay[i,j]) * flow[i,j] + unit_cost * extra[i,j]);

# Beckmann's potential, whose minimum is the drivers' equilibrium.
minimize potential:
    sum {(i,j) in ARCS} (free_time[i,j] + delay[i,j] / 2) * flow[i,j] suffix level 2;
subject to balance {k in NODES: supply[k] >= 0}:
    sum {(k,j) in ARCS} flow[k,j] - sum {(i,k) in ARCS} flow[i,k] = supply[k] suffix level 2;

data;

set NODES := home east west work;
param supply := home 6  work -6;

param: ARCS:     free_time congestion :=
    home west       50         1
    home east        0        10
    east west       10         1
    west work        0        10
    east work       50         1 ;
