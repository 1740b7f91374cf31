"""A scenario posed to the solver, in the linear or the AC grid model; and bus prices from its duals."""
