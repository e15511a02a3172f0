# Colson, Marcotte and Savard (2005), Table 1, NDP2: NDP1 with cheap capacity. The start is
# BOLIB's.
#
# Optimum: F = 142.89.

model colson_ndp1.mod;

let unit_cost := 1;
