"""The response of a convex follower with norms, and its bound, which hold at an apex too.

interior.py comes near the response on Ipopt, newton.py finds its last digits, and tangent.py gives the bound.
response.py is the entry, and faint_parts.py rescales for it. moves.py and uniqueness.py judge a point by it.
subgradients.py serves the check of prices.
"""
