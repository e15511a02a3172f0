# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 2, test 6 (problem 9.3.7 of the
# handbook of Floudas et al.). The start is the paper's.
#
# Optimum: F = -1 at x = y = (0.5, 0.5).

model colson_desilva78.mod;

let {i in 1..2} y[i] := 0;
