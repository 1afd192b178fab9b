"""How kernels are compiled, and the vectors and loops that all topics share."""
