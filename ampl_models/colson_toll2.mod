# Colson, Marcotte and Savard (2005), Table 1, TOLL2: two trips may each join and leave a tolled
# road at any of three junctions. The start is BOLIB's.
#
# Optimum: F = -9, with f = 32.
#
# BOLIB charges the travellers twice the toll, which halves the revenue. Charged once, F and f are
# the paper's.

include bilevel_nl.inc;

set TRIPS := 1..2;
set JUNCTIONS := 1..3;
set ROAD := {i in JUNCTIONS, j in JUNCTIONS: i < j};

param travellers {TRIPS} default 1;
param access {TRIPS, JUNCTIONS};
param egress {TRIPS, JUNCTIONS};

var toll {ROAD} >= 0, := 0;
var join {TRIPS, JUNCTIONS} >= 0, suffix level 2;
var ride {TRIPS, ROAD} >= 0, suffix level 2;
var leave {TRIPS, JUNCTIONS} >= 0, suffix level 2;
var revenue = sum {t in TRIPS, (i,j) in ROAD} toll[i,j] * ride[t,i,j];

minimize leader: -revenue;

minimize travel_cost: revenue
    + sum {t in TRIPS, k in JUNCTIONS} (access[t,k] * join[t,k] + egress[t,k] * leave[t,k]) suffix level 2;
subject to depart {t in TRIPS}: sum {k in JUNCTIONS} join[t,k] = travellers[t] suffix level 2;
subject to balance {t in TRIPS, k in JUNCTIONS}:
    join[t,k] + sum {(i,k) in ROAD} ride[t,i,k] = leave[t,k] + sum {(k,j) in ROAD} ride[t,k,j] suffix level 2;

data;

param access:  1   2   3 :=
    1          5   7  14
    2          7   2   4 ;

param egress:  1   2   3 :=
    1         29  20  12
    2          8   5   2 ;
