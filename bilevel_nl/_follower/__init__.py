"""The follower's response at a given x, with a bound on what any response could achieve.

followers.py is the entry for methods: it gives the response of all followers, with ties broken for the leader (ties.py)
or as an equilibrium (equilibrium.py). kinds/ is the entry for the final check: it solves one follower afresh, in the
way that suits it, and says what that proves. Both work on a `PlayerSolver` (solver.py), one follower's own problem.

Proofs rest on these:
    exact_response.py     a convex follower's response to the last digits, with a bound by weak duality
    conic/                the same for one with norms or cones, by dual vectors in the cones
    integer_response.py   an integer follower's response and bound, from its MIP
    spatial.py            a nonconvex follower's bound, from SCIP
    duals.py              whether stated prices are valid multipliers

These can reject a point that a bound would pass, and never give a bound:
    residuals.py          whether a small gain is real, variable by variable
    search.py             a multistart search for a better response
    unbounded/            tests for a follower that has no best response

The other files are tools for those, and for the methods.
"""
