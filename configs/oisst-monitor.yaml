# Is today's sea surface temperature map broken, or unusual? The first run fits the reference period,
# and each later one scores the days that are new or were revised.
input:
  path: ../data/oisst/*.nc
  var: sst
  along: [lat, lon]

preparation:
  box: [-60, 60, 0, 360]
  time_range: [1991, 2020]
  anomalies: true

output:
  path: ../results/oisst
  mode: monitor
  keep: 60
  report: true
  alert: true           # a line on standard error, and exit status 3
  stale_after: 3d       # also when no new day has come for so long
  max_bad_files: 5      # the fit may set so many unusable files aside, each with an alert
