# Colson, Marcotte and Savard (2005), Table 1, TOLL3: TOLL2 with ten travellers on the second
# trip. The start is BOLIB's.
#
# Optimum: F = -24, with f = 81.
#
# BOLIB scales only some of that trip's terms. Scaled throughout, F and f are the paper's.

model colson_toll2.mod;

let travellers[2] := 10;
