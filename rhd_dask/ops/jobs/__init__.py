"""Config files, and one invocation of ``rhd reprocess``.

Where each time step is a map, a run reads only the changed files and those that share a time with
one; on S3 the listing tells it which. Otherwise it reads the input once. A file that cannot be used
(torn, or with another grid, unit, variable or calendar) is set aside and tried again each time, and
the others are judged. A refused overlap holds up only its own files, and the job exits with 2 until
it is settled.

A fit needs every file to be sound, unless ``max_bad_files`` lets it set so many aside, each with an
alert. Where files differ in grid, unit or variable, the majority decides. A refit takes a file in
once it is mended; a monitor judges it as new.

A monitor marks the suspect maps as one ``score`` of all its maps would. It keeps a sketch of each
map, so it reads no earlier file for that. A late or revised map can change the verdicts on its
neighbours: the history has those changes, and a run has the verdicts of its own time.

When an alert is raised again
-----------------------------

- ``outlier``: If a revision has cleared it meanwhile. In a monitored fleet under ``by``, after a
  curve that is not flagged. Where ``suspect`` is known, after a week without a flagged map, or when
  the outlyingness passes 2, 4, 8….
- ``suspect``: After a sound map, or a revision that cleared it; and for an outlier four times as
  outlying as the fault's earlier maps.
- ``lost_cells``: The same.
- ``not_judged``: The same.
- ``on_land``: The same.
- ``missing``: Never. If it comes late, it is judged.
- ``bad_file``: If it has been sound meanwhile.
- ``stale``: After new data has come.

Steps are missed only if the reference's times are regular, and not at an hour, weekday or month
that it never has.

A run names 20 curves, 20 gaps and 20 files, and counts the rest. What a new reference finds among
maps that were judged before is only counted, except a fault that goes on. An alert is published
with its run and struck out once it is printed, so a job that is killed in between prints it the
next time. One killed at the very moment of printing may print it twice.
"""
