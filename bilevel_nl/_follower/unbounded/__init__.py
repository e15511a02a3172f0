"""Tests for a follower that has no best response: it is unbounded, or its infimum is not attained.

Both cases have the status UNBOUNDED. The tests are heuristics, which look at finitely many points, and give no bound.
What they find rejects a point, or gives another to try, which must then pass the final check itself. If they miss a
fall, a point is still "proved" only by a bound from elsewhere. If they see one that ends, a good point is rejected.

    edges.py        f falls without limit, at a pole or far out
    slopes.py       f falls ever more gently along a line, as exp(-y) does; directions.py has the lines to try
    underflow.py    a slope is zero only because it has underflowed
    responses.py    what such a slope means for a response that a solver has given
"""
