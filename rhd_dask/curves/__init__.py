"""From files and labelled arrays to curves: reading, preparing, and the inner product's weights."""
