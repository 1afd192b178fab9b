"""What the plots and the report have in common: lines, rasters, colours and captions."""
