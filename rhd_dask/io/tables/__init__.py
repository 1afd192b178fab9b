"""Tables as curves.

A text file (``text``) or a sheet (``workbooks``) is cut into cells, among which ``framing`` finds
the table. Parquet and data frames (``frames``) are tables already. From there the path is one:
``layout`` decides from a ``sample`` what each column holds, and ``assembly`` reads all the rows.
"""
