"""The kinds of follower at one x. Each can respond there, and say what bound it has on any other response.

base.py has `Follower`, which says what a kind must provide. table.py has the order in which kinds are tried, and how
they relate to `FollowerKind`, the kind for all x.

To add a kind:
1. Subclass `Follower`, or the nearest kind, in a file here.
2. Write `applies`, which recognises it, and `finding`, which gives its bound. State there why the bound is valid, for
   the final check believes it. It need not allow for the rounding of f, nor use `thorough`.
3. Write `responses` if it has a better way to respond than the multistart search. The other methods have safe defaults.
4. Put it in `_KINDS` in table.py, above every more general kind that would also apply.
"""
