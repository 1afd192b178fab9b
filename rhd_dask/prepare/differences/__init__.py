"""The option ``minus``: one input less another, and where they differ.

- The order of dimensions, latitudes or ids; the names of axes; longitudes from 0 or from -180: They
  are matched by their labels.
- The grid, or its extent: Refused. Nothing is regridded.
- Units: Kelvin and Celsius are converted to those of the first input; other pairs are refused.
  Anomalies need the same ``units`` attribute, and a gap of about 273 gets a warning.
- Packing or precision: A difference within the rounding is 0: half a step of each packing, unless
  both round to the same values. The summary gives the bound. Inputs that are stored alike must
  agree to the last bit.
- Time stamps: Daily data is matched by the day, and monthly data by the month; other times must be
  equal. Days against months, or hours against days, are refused.
- The times that they have: Those that only one has are listed, and left out.
- Masks: A cell that only one has makes that time differ. Among the differences it is a gap.
- The variable's name: Each input's only variable is taken. ``var`` holds for both, and names one
  variable.

Each input is read once, into a scratch copy of its own, so their files and chunks need not agree.
"""
