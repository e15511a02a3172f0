"""Branch-and-cut for integer followers, after Fischetti, Ljubic, Monaci and Sinnl (Oper. Res. 65, 2017).

Start with algorithm.py, which says what is done at each node.

    The run         search.py (the entry), tree.py (one tree and its bound), scip_setup.py, trust.py
    The problem     form.py, objective.py, follower_rows.py, preprocessing.py, interdiction.py
    At a node       algorithm.py, oracle.py, upper_bound.py, cuts.py, branching.py, fathoming.py, exact_node.py
    What is cut     response_sets.py and move_sets.py, the two families of bilevel-free sets; geometry.py
"""
