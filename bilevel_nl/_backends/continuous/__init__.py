"""LPs, QPs and NLPs on the libraries. Their answers are unchecked, and serve only as heuristics."""
