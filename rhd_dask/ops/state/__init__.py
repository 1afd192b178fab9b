"""What a scheduled job keeps in its output folder from one run to the next."""
