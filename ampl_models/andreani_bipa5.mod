# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 3, BIPA5. The start is the
# paper's.
#
# Optimum: F = 2.75 at x = 1.94, y = (0, 1.21).

model colson_bipa5.mod;

let x := 2;
let {i in 1..2} y[i] := 2;
