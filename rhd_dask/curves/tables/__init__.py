"""Text and Parquet tables: wide, transposed or long, read in batches."""
