"""What is done to the data before it is curves: regions, means, anomalies, folding, gaps."""
