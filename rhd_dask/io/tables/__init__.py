"""Reading tables as curves.

A text file (``text``) or a sheet (``workbooks``) is split into cells, among which ``framing`` finds
the table. Parquet files (``parquet``) and data frames (``frames``) are tables already. All then
take the same path: ``layout`` decides from a ``sample`` what each column holds, a ``spool`` reads
all the rows into ``segments``, ``scatter`` arranges their values, and ``assembly`` labels them.

Rows are read in segments, each of which numbers its own ids and times. The client reads them,
except from long Parquet that is large or in many files: then a task reads a run of row groups, and
sends back only its distinct labels. Once those are merged, a second round of tasks puts the rows
into blocks of whole curves, through scratch files on one machine and through the exchange above on
several.

Layout and number format are judged from the first 2,000 rows, or fewer of a wide table. Years of
two digits are the shortest run that ends from 1969 to 2068.
"""
