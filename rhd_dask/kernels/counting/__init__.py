"""Exact halfspace counts. ``docs/architecture.md`` works through an example."""
