# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 2, test 3 (problem 9.3.4 of the
# handbook of Floudas et al.). The start is the paper's.
#
# Optimum: F = 0 at x = (0, 0), y = (-10, -10).
#
# MacMPEC's ex9.2.3 adds x >= 1 and y >= -8, which cut this point off.

model colson_aiyoshim84p2.mod;

let {i in 1..2} x[i] := 5;
let {i in 1..2} y[i] := 0;
