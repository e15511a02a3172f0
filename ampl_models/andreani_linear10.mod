# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 1, test 10 (problem 9.2.11 of the
# handbook of Floudas et al.). The start is the paper's.
#
# Optimum: F = -3.25 at x = (2, 0), y = (1.5, 0).
#
# MacMPEC's ex9.1.8 and ex9.1.10 have the same rows and objective, so this is test 8 from another
# start.

model andreani_linear08.mod;

let {i in 1..2} y[i] := 0;
