"""What only the order of the maps can tell, on unlabelled arrays."""
