"""Solvers that need one narrow structure. Each opens by saying which. A general solver must cope without them."""
