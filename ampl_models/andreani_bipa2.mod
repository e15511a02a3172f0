# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 3, BIPA2. The start is the
# paper's.
#
# Optimum: F = 17 at x = 1, y = 0.

model colson_bipa2.mod;

let x := 3;
