"""One published method per file; `auto` composes them."""
