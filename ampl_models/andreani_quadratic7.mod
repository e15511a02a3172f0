# Andreani, Castro, Chela, Friedlander and Santos (2009), Table 2, test 7 (problem 9.3.8 of the
# handbook of Floudas et al.). The start is the paper's.
#
# Optimum: F = 17 at x = 1, y = 0.
#
# MacMPEC's ex9.2.7 is the same as its ex9.2.1, and the paper gives tests 1 and 7 the same start
# and solution. Whatever made their iteration counts differ could not be recovered.

model andreani_quadratic1.mod;
