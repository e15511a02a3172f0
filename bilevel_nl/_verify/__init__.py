"""From a point to an answer, by the final check, and from evidence to a claim, by the gate."""
