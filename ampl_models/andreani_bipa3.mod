# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 3, BIPA3. The start is the
# paper's.
#
# Optimum: F = 2 at x = 4, y = 0.

model colson_bipa3.mod;

let x := 1;
let y := 1;
