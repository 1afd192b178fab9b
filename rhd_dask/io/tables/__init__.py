"""Reading tables as curves.

A text file (``text``) or a sheet (``workbooks``) is split into cells, among which ``framing`` finds
the table. Parquet files and data frames (``frames``) are tables already. All then take the same
path: ``layout`` decides from a ``sample`` what each column holds, and ``assembly`` reads all the
rows.
"""
