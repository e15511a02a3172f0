# Tolls on a square grid of two-way streets. Drivers cross it from corner to corner in a Wardrop
# equilibrium. Oncoming traffic slows the two directions unequally, so the costs are the gradient
# of nothing, and the lower level is a variational inequality.
#
# Best known value: a revenue of 52.57. traffic_large.dat makes a grid of 528 arcs.

include bilevel_nl.inc;

param side default 4;
param drivers default 10;

set NODES := 1..side^2;
set ARCS := {i in NODES, j in NODES: abs(i - j) = side or (abs(i - j) = 1 and min(i, j) mod side > 0)};
set TOLLED := {(i,j) in ARCS: j = i + 1 and i mod (side + 1) = 1};   # eastwards from the diagonal

param free_time {(i,j) in ARCS} := if (i,j) in TOLLED then 1 else 3 + (i + 2*j) mod 3;
param oncoming {(i,j) in ARCS} := if i < j then 0.4 else 0.1;
param number {(i,j) in ARCS} := side^2 * i + j;

var toll {TOLLED} >= 0, <= 20, := 1;
var flow {(i,j) in ARCS} >= 0, suffix level 2, suffix pair number[i,j];

maximize revenue: sum {(i,j) in TOLLED} toll[i,j] * flow[i,j];

subject to arc_cost {(i,j) in ARCS}:
    free_time[i,j] + flow[i,j] + oncoming[i,j] * flow[j,i] + (if (i,j) in TOLLED then toll[i,j]) >= 0
    suffix level 2 suffix pair number[i,j];

subject to balance {k in NODES: k < side^2}:
    sum {(k,j) in ARCS} flow[k,j] - sum {(i,k) in ARCS} flow[i,k] = (if k = 1 then drivers) suffix level 2;
