"""What only the order of the maps can tell, on unlabelled arrays.

Suspect maps
------------

1. Each map gets a sketch, in a read that is made anyway: the mean and the roughness of up to 192
   tiles, the means of up to 180 rows, the values of 24 cells, and the number of missing cells.
2. Ten statistics compare two sketches. Their limits come from the tails of the sample's own pairs,
   1 to 256 steps apart, so a map that follows a gap may differ more.
3. A map that breaks with the one before it begins a fault. Later maps are compared with the last
   sound one, so the first sound map after a fault is not blamed. If a fault fades among the real
   changes, and a later break undoes it, the run is completed up to there. A break that leads back
   to what is usual, as when ice melts, marks one map only.

With ``anomalies``, a gross fault in the base period spoils the climatology of its date. That echo
is taken out of the sketches of all other years, new ones too. It stays in the depths and in
``outlier``, so mend the archive and fit again. The limits allow for the climatology's error outside
the base period, and for its steps where the years in its means change: on the dates at which that
period begins and ends, and around 29 February.

The constants below are stored with the model. The trials were on the Tasman maps up to 2005 and on
monthly COBE maps, each with one constant changed; all but the first had the chance at 3e-4.

- The chance that a sound pair exceeds one limit: 1e-4. 3e-4 blames up to 0.7% of sound days, and
  1e-4 up to 0.4%. After a fit to three years, 3e-5 misses a quarter of the smoothed maps.
- A clear break, which is followed while half of it remains: 1.5 limits; 2 in one tile or row. Real
  breaks reached 1.4, and 1.7 in one tile. At 1.25, 1.5 and 2, 92%, 89% and 79% of lasting faults
  are marked whole, and 5.4%, 3.2% and 0.5% of later days blamed.
- How long a break that is not clear can be undone: 4% of the longest lag: 12 days. Without this
  bound, 11% of later days are blamed in place of 3%.
- The allowance outside a base period of n years: √((n + 1) / (n - 1)). Without it, 24% of the days
  after a fit to three years are blamed in place of 0.9%.
- The return to what is usual: 16 earlier maps. Without it, 54% of later COBE months are blamed in
  place of 2.5%.

Events
------

1. The scores lose the mean of their time of the year, whether or not the fit had ``anomalies``. A
   record of under two years keeps its seasons, and the summary says so.
2. They give three kinds of series: the mean of each variable, the means of up to 16 regions that
   rise and fall together, and the components. Each gets a running median, and is divided by its
   spread, which from five years on may follow the seasons.
3. An event is the stretch whose sum most exceeds an allowance of 1.645 standard deviations at each
   time. It has at least five days, or three longer steps. Of stretches that overlap, the strongest
   is kept.
4. Its p-value is from Rice's rate of upcrossings, with the series' own autocovariance and a Student
   tail for the error of that. It allows for all the series.
"""
