# Colson, Marcotte and Savard (2005), Table 1, Bard88Ex2: a firm shares two resources between two
# divisions, which each make two products. The start is BOLIB's.
#
# Optimum: F = -6600.

include bilevel_nl.inc;

set DIVISIONS := 1..2;
set RESOURCES := 1..2;
set PRODUCTS := 1..2;

param most {DIVISIONS, RESOURCES};
param first_share {DIVISIONS};
param use {RESOURCES, PRODUCTS};
param target {DIVISIONS, PRODUCTS};
param capacity {DIVISIONS};
param price {PRODUCTS};

var x {d in DIVISIONS, r in RESOURCES} >= 0, <= most[d,r], := first_share[d];
var y {d in DIVISIONS, PRODUCTS} >= 0, <= capacity[d], suffix level 2;
var made {p in PRODUCTS} = sum {d in DIVISIONS} y[d,p];

minimize leader: sum {p in PRODUCTS} (made[p] - price[p]) * made[p];
subject to supply: sum {d in DIVISIONS, r in RESOURCES} x[d,r] <= 40;

minimize follower: sum {d in DIVISIONS, p in PRODUCTS} (y[d,p] - target[d,p])^2 suffix level 2;
subject to resource {d in DIVISIONS, r in RESOURCES}:
    sum {p in PRODUCTS} use[r,p] * y[d,p] <= x[d,r] suffix level 2;

data;

param: first_share capacity :=
    1       5         20
    2      15         40 ;

param price := 1 200  2 160;

param most:   1   2 :=
    1        10   5
    2        15  20 ;

param use:    1    2 :=
    1        0.4  0.7
    2        0.6  0.3 ;

param target: 1   2 :=
    1         4  13
    2        35   2 ;
