"""Running unattended: clusters, scheduled jobs, and their state."""
