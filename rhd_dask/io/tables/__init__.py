"""Reading tables as curves.

A text file (``text``) or a sheet (``workbooks``) is split into cells, among which ``framing`` finds
the table. Parquet files (``parquet``) and data frames (``frames``) are tables already. All then
take the same path: ``layout`` decides from a ``sample`` what each column holds, a ``spool`` reads
all the rows into ``segments``, ``scatter`` arranges their values, and ``assembly`` labels them.
"""
