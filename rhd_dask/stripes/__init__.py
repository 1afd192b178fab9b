"""An array of any chunking as a matrix, which tasks read in stripes of whole rows."""
