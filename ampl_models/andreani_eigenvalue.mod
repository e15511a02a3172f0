# Andreani, Castro, Chela, Friedlander and Santos (2009), section 3.1: the follower finds the
# smallest eigenvalue of a matrix, which the leader wants large.
#
# Optimum: F = 2 - sqrt(2) at x = 0.
#
# Every eigenvector meets the follower's KKT conditions, so a single-level form returns the
# largest eigenvalue. The paper gives no matrix; this one and the start are ours.

include bilevel_nl.inc;

set I := 1..3;
param base {i in I, j in I} := if i = j then 2 else if abs(i - j) = 1 then 1;
param tilt {i in I} := 2 - i;

var x >= -1, <= 1, := 0.8;
var y {I} := 0.5, suffix level 2;
var rayleigh = sum {i in I, j in I} base[i,j] * y[i] * y[j] + x * sum {i in I} tilt[i] * y[i]^2;

maximize leader: rayleigh;

minimize follower: rayleigh suffix level 2;
subject to unit: sum {i in I} y[i]^2 = 1 suffix level 2;
