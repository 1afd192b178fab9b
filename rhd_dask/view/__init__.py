"""Ways to see a result: the summary, tables, regions and the report."""
