# Andreani, Castro, Chela, Friedlander and Santos (2009), section 5: one bar that can sag onto an
# obstacle. The start is the paper's.
#
# Optimum: F = 0 at area 0. The largest area is a local minimum, with F = 0.25. The start is the
# kink between them, a maximum.
#
# The paper gives no numbers; these are ours.

include bilevel_nl.inc;

param young := 100;
param len := 1;
param volume := 2;      # the most material
param load := -10;      # downwards
param clearance := 0.2;

var area >= 0, <= volume / len, := -len * load / (young * clearance);
var sag >= -clearance, <= 0, := -clearance, suffix level 2;

minimize deformation: young * area / len * sag^2 / 2;

minimize potential: young * area / len * sag^2 / 2 - load * sag suffix level 2;
