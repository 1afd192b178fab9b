"""Unlabelled arrays as Dask graphs: tasks, stripes, the scratch copy and the plan.

The rows of a stripe are the curves or, where there are more than 1,024 points and fewer curves than
points, the points. Where chunks cut across the stripes, the input is read once into a packed copy:

- Values that were stored in 16 bits are held in 16 bits, if decoding gives every one of them back.
- A run of cells with one value throughout a chunk (land, ice) holds that value once.
- On one machine the copy is in scratch files. Several machines exchange it in rounds of at most 16
  ways, as ordinary Dask tasks, so a lost worker's part is made again. Dask's peer-to-peer
  rechunking is not used: it overran workers of 1 GB.

Steps along time, such as anomalies, are applied to each panel in every pass, and never stored.

Terms
-----

- Sample, queries, subsample: The curves that are fitted; the curves whose counts are wanted; a
  fixed random pick of the sample. In monitoring the sample's result is the reference.
- Level: One value of λ. Each level accepts all the directions of those below it.
- Stripe, panel: The whole rows of the input that one task reads; as many of them as fit the cache.
- Excerpt, pilot: Some curves that the FPCA's pass leaves on a worker; the excerpt that the bulk
  rule trains on.
- Record: Some rows and columns of the input in the scratch copy.
- Block, leaf: The scores of the curves that one task counts; up to 384 neighbours among them, with
  a bounding box.
- Slot, multiplicity: The place of one distinct curve in a block; the number of equal curves there.
- Tile: One block of curves by one block of directions.
- Position: A projection in float32, shifted and scaled to a direction's bins. It prunes, and never
  decides.
- Candidate, threshold: A pair (curve, direction) that may hold the curve's least count; that pair's
  projection. Under the paper's rule a candidate is a least deep curve.
- Cutoff: The position under which no curve with a given upper bound is a candidate.
- Fold, coarse point, window: The curves that one model of the bulk rule has not seen (the option
  ``fold`` makes periods); a mean of neighbouring points, in long curves; a run or a square of those
  that the local test sums.
- Ledger, journal: A monitor's digest of each curve that it knows; its list of each file's times,
  and of its alerts.
- Sketch, break, echo: The few hundred numbers by which two maps are compared; a difference beyond
  the limits; what a fault adds to other years through the climatology.
- Slab: The curves in a range of the first score, where that score dwarfs the rest.
"""
