"""Algorithm 1: directions, halfspace counts, ranks and the depth median."""
