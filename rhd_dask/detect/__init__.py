"""Detectors, which turn scores and depths into flags: the paper's rule, and the bulk rule.

The paper's rule
----------------

``factor="auto"`` runs the rule on Gaussian samples with the data's size and eigenvalues, using the
run's own directions, and picks f from 1.5, 2, 2.5, 3 and 3.5. With ``factor_criterion="dataset"``
it aims at 0.7% of samples having a flag, as the R package does; with ``"curve"``, at 0.7% of curves
being flagged, as the paper words it. It uses 600 samples up to n = 500, and fewer beyond, down to
20. It warns if 3.5 still misses the aim. Under this rule ``p_value`` is the share of the sample
that lies at least as far beyond its fences.

The bulk rule
-------------

A fit lies closer to its own curves than to new ones. So the sample is cut into five folds, and
every curve, stored or new, is judged by a robust PCA of up to 1,024 curves from the other folds.
Dated curves are folded by year, since neighbouring days are alike; others are dealt out by their
first score. The climatology and the trend of maps are refitted without the fold, and each map is
scaled for their error: a map of the sample lies too close to them, and a later one too far, the
more so the further a trend is extended. How alike neighbouring days are enters that scale, and is
measured on the sample. With ``fold``, neither a trend nor ``climatology_window`` is allowed for. A
few false flags come from the days by which a base period of two or three years runs over whole
years. Curves of more than 4,096 points are averaged to that many first.

The training curves are spread evenly over the first score. Where curves have at most 1,024 points,
they are chosen among a pilot: up to 50,000 curves and 4 million values, picked by position. The
pilot is passed over if it leaves fewer than 2,048 distinct curves, or would cut a climatology's
cycles.

The tests have equal shares of the false flags, but the fence has two. Where there is no texture,
its share is not spent.

Each statistic's tail is fitted to up to 50,000 curves. The top 22% is set aside, the tail of the
rest is extended exponentially, and whatever it makes plausible is taken back, until nothing moves.
So outliers that stand clear do not mask each other up to a fifth of the curves. The run warns when
a group of over a tenth, and over 18 curves, stands apart unflagged; or when over 14%, and over 9,
are flagged. A tail from few curves, or from high values that come in runs, is trusted less.

Sizes and p-values
------------------

Each test gives a size. It rises in straight lines from 0, through 0.15 at the statistic's median,
to 1 where the test's p-value is 0.01 times its share. Beyond that it is ``log(p / share) /
log(0.01)``. Under 1, it is raised to a power: 1 for texture, length and the two of groups, 1.25 for
distance, and 6 for the rest, which so count only near their limits. A curve's size is the greatest
of these, and **``outlyingness``** is that over the limit. It is never negative, and over 1 exactly
where a curve is flagged. In a small sample the limit lies far out, and 0.6 can be a record.

Up to 0.01, ``p_value`` is Bonferroni's bound. Above, it is the rank of the curve's size in the
sample. Tails heavier than exponential make the smallest p-values too small, so under
``false_discovery_rate`` they give false flags. Validation has the figures.

Equal curves count once in that sample. A curve that is shared by more than a tenth of all, or by
more than 1% and more than 100, is never flagged; ice-covered cells are the usual case. If it is
over half of all, the run warns. But where four fifths of the curves are 0 throughout, as in the
difference of two versions, they are the bulk and the others are flagged.

Texture
-------

Texture is what a curve is made of, wherever in it that happens. The responses are the curve less
its mean, and the slopes and bends of its means over 1, 2, 4, ... points, up to a quarter of its
length. Each gives six sizes: the largest, the typical (the squared mean of roots) and the root mean
square, upwards and downwards. The features are their sixteenth roots, so that too flat is as
strange as too rough, and the curve's mean. Each is divided by its spread. Neighbours are sought
among 128 ordinary curves of the other folds.

It takes the points as evenly spaced, and needs four. Maps have none. Nor has a sample whose gaps
were estimated, since estimates are smoother than real values. A group of over a few percent that
differs only mildly in texture is its own neighbourhood, and is missed.

Several variables
-----------------

Each of up to 64 variables gets models, a texture and tests of its own, beside those of the whole
curve, which see the relations between the variables. The false flags are shared equally among the
variables and the whole. All the variables together may set as many curves aside as the whole curve
may, and their tails are taken as heavier. ``decisive_variable`` and ``outliers`` name the variable
whose own test flags a curve.

A clean sample
--------------

With ``clean=True`` no curve is left out of a model or a tail, so a subgroup of the sample is
ordinary. ``p_value`` is the rank of a curve's size among the sample's held-out sizes; beyond the
tenth largest it follows their tail. The rate of false flags then holds even where tails are heavy,
but one gross outlier in the sample hides all lesser faults.

The constants
-------------

``scripts/validate parts`` takes each test and part out in turn. Tuned means on the 12 families of
real curves that were not set aside, the 15 labelled sets and the made-up curves of the validation.

- 5 folds; 1,024 training curves; 4,096 points; 50,000 curves for tails and 2,048 for boxplots; 64
  variables: Limits of cost.
- Trimming starts from 75% of the curves, in four rounds, with Wilson and Hilferty's transform:
  Rousseeuw and Van Driessen's C-steps. Without it, a fifth of outliers is found in 58% of cases in
  place of all.
- The top 22% is set aside: So that a fifth is borne. For magnitude it is 1%: else 2% of skewed
  curves are flagged.
- Values are taken back down to a chance of 0.01; of 0.001 while a tenth is aside, and in the tail
  of a large sample: Tuned. With 0.01 throughout, 2% to 7% of ordinary real curves are flagged.
- A tail rests on 4% of the values, and at least 30; it allows for being cut off: Tuned. Without the
  allowance, a fifth more flags are false.
- A tail's scale is at least 0.05, and 2% of the median: A tolerance, so that a statistic which
  hardly varies does not flag slow change.
- The tail of lengths has a scale of at least half a reading: Their rounding. Without it, made-up
  cycles of 59 to 61 readings get 14% to 20% of false flags.
- Runs of up to 10 high values count as one: Without it, false flags double on correlated days.
- The powers 1.25 and 6: Tuned. A lower power for distance ranks plain magnitude better, and real
  classes worse.
- The fence: 200 curves, two shares: Tuned on the Niño years, of which no other test flags 1983 and
  1997.
- Texture: 12 axes, 128 curves, 3 neighbours, a least spread of 5%: Halving or doubling one moves
  the AUC by about 0.01 or less.
- Texture: a size is raised by 10% of its response's root mean square, and 1% of the median curve's:
  With the second alone, rare small falls flag 11% of growth curves.
- A window's scale gets 10% of its family's; no curve weighs more than the median one; the local
  test allows for a curve's own noise: The first is a tolerance for cells that never varied. Without
  either of the others, 8 to 14 points fewer of the faults in OSTIA are found.
- A variable has 20 components, and its tails a weight of 6: Tuned on the hydraulic cycles. Their
  faintest step is found less often with 16 or 24 components.
- Groups: members are set aside beyond 5 times the median departure, and 10 times in a group of 10;
  a profile is up to three quarters the group's own; tails have a weight of 15: Tuned on 107 real
  meters, the taxis, and made-up groups of 5.
- Groups: two standard errors; limits agree at a chance of 0.001; a scale is at least a tenth of the
  spread with the outliers in: Conventions. The last keeps one wild curve from filling the FPCA.
- The power 1 for length: Tuned on half of the screws, whose AUC it raises from 0.79 to 0.97. Where
  length means nothing, it blurs the ranking below the limit.
- A clean sample's tail rests on 10 values, with a weight of 4: Tuned, for under 1% of false flags.

Baselines of a departure
------------------------

- A local fault: What the points outside the stretch predict, by the fold's components and the
  correlation of neighbours. The stretch is where one shift explains the most under that model, and
  at most half the curve.
- Another residual outlier: Its fit by the fold's components.
- Magnitude, and other maps: The median.
- Shape: The median, moved to the curve's first score.
- Under ``by``, all but a local fault: The mean of the curve's group.

A box does not cross the seam of the longitudes. In curves that were averaged, its ends are those of
the averages.
"""
