"""Algorithm 1: directions, halfspace counts, ranks and the depth median.

Counting
--------

A block's leaves come from a k-d tree. Rounding is monotone, so a leaf's box bounds its projections
exactly, and many (leaf, direction) pairs are skipped.

Counts are defined by the float64 projection, summed in order without fused multiply-adds. The
sweeps compute float32 approximations with a proved error bound (``depth/kernels/positions.py``) and
use them only to prune; what lies within the bound of a decision is projected again in float64.

- 1: Tiles histogram their projections, in bins laid out from a subsample. The sums over blocks
  bound every count from both sides. ``histogram.py``.
- 2: Each curve gets an upper bound from the direction where it seems to lie farthest out.
  ``bounds.py``.
- 3: Curves with similar bounds share a cutoff per direction. The pairs whose lower bound is under
  the curve's least upper bound are the candidates: about 1.1 per curve. the same.
- 4: The candidates are gathered by direction into batches of bounded size, and counted exactly
  against every block. ``exact.py``.

Levels are nested, so each direction is swept for its first level only. The fence distance of the
outlier rules is pruned in the same way (``detect/kernels/boxplots.py``). The kernels use generic
LLVM vectors (``engine/kernels/vectors.py``), which compile for any processor; only the compressing
store has forms for AVX2 and AVX-512.

Where one component dwarfs the rest, all directions nearly coincide and no shared histogram
separates them. The curves are then cut into slabs by their first score (``depth/slabs.py``), and
counted in float64 alone:

- Under 2 neighbours whose order with a curve depends on the direction: Only those neighbours are
  compared.
- Up to 5,000, or n / 200: A counting sort of each window of a few thousand curves, on the
  directions whose sign can give the least count.
- More: The four steps above, with twice the bins.

Ranks and the order come from one sort by count, distance and row, cut into ranges of bounded size
(``depth/ranks.py``). An edge of a range is a whole key, so it can part tied and even equal curves.
The paper's quartiles come from brackets that each sweep narrows. No task holds n x M values.

Refining
--------

Each curve searches for one direction, among up to 20,000 of the sample's curves
(``depth/refining.py``): two descents of a smoothed count, kept within the cone that lambda allows.
At J = 2 and 3 a branch and bound then finds the best direction. Every block counts exactly on the
direction found, and the reduction keeps the lesser count. The search has no seed and gets rounded
scores, so chunks cannot change it.

The order of ties
-----------------

Tied curves are sorted by ``sum_j (score_j - median_j)² / (eigenvalue_j + 1/lambda²)``, the farthest
first, and then by row; the medians are of up to 10,000 curves. The central regions and the most
central curve follow this order.

A new curve gets the place that it would take in the sample, 1 to n + 1, before any curves that tie
with it. So a curve of the sample gets its own place again, and all new curves of depth 0 get 1.

To estimate how sure a ranking is, 512 to 4,096 of the curves are ranked among themselves under a
second draw. Where all curves are refined, up to 512 are refined again.
"""
