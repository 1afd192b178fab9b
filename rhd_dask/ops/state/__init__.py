"""What a scheduled job keeps in its output folder from one run to the next.

- Change. New, revised or removed files or Zarr chunks, other settings, or a damaged latest run make
  a new run. Local inputs of up to 256 MB in all are known by content; larger ones by size, mtime
  and ctime; objects by ETag. If a file changes while a run uses it, nothing is published.
- Checkpoints hold the FPCA, the scores and the counts, refined or not, with checksums, and take
  about the room of one result. Other outlier settings reuse all three, other levels the first two,
  and a smaller J the first. The last two are reused only if the run is planned for as many workers.
- A monitoring run holds no model. It names one in ``models/``, which ``open_result`` joins to it,
  and which stays while a run names it. To move one run, save it with ``save_result``. xarray alone
  sees its verdicts, but no eigenfunctions or weights.
- One job at a time. A second job waits for ``lock_wait``. On a disk the lock dies with its holder.
  On an object store, which must allow conditional writes, and on a disk without ``flock``, it is a
  lease: a silent holder is replaced after 60 s, and checks that it still holds the lease before
  publishing. Hosts with and without ``flock`` exclude each other once one without has used the
  folder.
- Retention keeps the last ``keep`` runs, the latest, the reference, and any run with a file in it
  that is not ours.
"""
