"""Unattended work: clusters, config files and scheduled reprocessing."""
