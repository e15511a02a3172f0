# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 3, BIPA4. The start is the
# paper's.
#
# Optimum: F = 88.79 at x = 0, y = 0.577.

model colson_bipa4.mod;
