"""The option ``by``: each curve is judged among the curves that share its labels.

Under ``by``, a curve is replaced by its departure: the curve less its group's mean, over one scale
for the group and variable. There is one FPCA, one depth and one rule, of the departures of all
groups together. So the depth says how typical a curve is of its own group, on a scale that all
groups share. It says nothing of how typical the group is.

- A group is learnt from its members: up to 1,024 curves, or 64 where groups are over 65,000, and
  fewer of very long curves. Those that lie far apart in values or texture are set aside, up to a
  tenth. So are flat curves, unless they are half of the group. A member is judged with itself taken
  out again.
- Small groups borrow. A group's log variance is shrunk towards that of the others by empirical
  Bayes, by at most two standard errors. With several labels, the others are its family: the groups
  that share the label with the most values. How the variance runs along the curve is shrunk
  likewise. What is still uncertain widens the group's limits, by Fisher's F.
- A group of under four curves is judged against its family, and else against all curves, as is a
  curve with an unknown or a missing label. Against all, only the two tests of groups and that of
  length are taken.
- Habits are allowed for. Where a statistic is large on all of a group's curves, as the residual of
  a noisy meter is among smooth ones, it is divided by its usual size there. The limits of the two
  tests of groups are shared, so a group with heavier tails than the rest gets more of the flags.

The step gathers the members of many groups in each task, and then subtracts the means in every
pass, with no copy. The constants' sources are listed in ``detect/__init__.py``.
"""
