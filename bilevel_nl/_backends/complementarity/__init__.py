"""Programs with complementarity constraints: homotopies for a local solution, a tree for a global one."""
