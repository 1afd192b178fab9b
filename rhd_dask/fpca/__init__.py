"""Functional principal components through a distributed SVD.

- A side of at most 1,024: The Gram matrix of that side; a tree of QRs where that is cheap, or where
  the eigenvalues wanted span more than 1e6.
- Both sides longer: A randomized block Krylov SVD, until each eigenvalue's residual is under 1e-7
  of it; a warning if 40 passes leave more than 1e-6. It starts from the leading vectors of up to
  4,096 sampled rows.
- ... with 67 million values or more, and wanted eigenvalues within a factor of 50: The same to
  1e-6, with each panel centred in float64 and multiplied in float32. If that stalls, or the
  eigenvalues prove farther apart, it goes on in float64.

Rows are summed in fixed panels along a fixed tree (``engine/reduction.py``), so chunking changes no
bit. Scores and projections are summed by kernels in one fixed order, since BLAS gives equal rows
unequal last bits. Another BLAS or processor may change the last bits of the eigenfunctions. Where
the stripes are of points, scores are summed along that tree too, and the result records it, so that
a curve gets the same bits whenever it is scored. Each task then gets only its own part of the
basis: on one machine through a scratch file, since a worker cannot spill what came to it in a
graph.
"""
