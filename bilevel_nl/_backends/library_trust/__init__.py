"""When the word of a library's tree counts as a proof, and the ranges that decide it."""
