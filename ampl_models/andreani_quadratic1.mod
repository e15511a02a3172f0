# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 2, test 1 (problem 9.3.2 of the
# handbook of Floudas et al.). The start is the paper's.
#
# Optimum: F = 17 at x = 1, y = 0.

model colson_bard88ex1.mod;

let x := 2;
let y := 2;
