"""Starting, joining and watching the Dask cluster that a command runs on.

On Linux the workers of a local cluster are forks of one process, which imports the libraries while
the client does. A first run compiles the kernels that it needs in two more processes
(``model/compiling.py``). These workers spill as soon as they hold too much (``spilling.py``);
those of other clusters keep Dask's own pace.

A command installs a supervisor on its scheduler (``ops/clusters/supervisor.py``), and asks it for a
report every second. A worker is benched by having the scheduler take it for paused. Dask's worker
restrictions and resources would touch our tasks alone, but the first shut late workers out, and
both turn off the queuing that bounds the workers' memory.

Batch workers retire before their wall time, and hand over to a job that is submitted up to 15
minutes ahead; for that time the cluster exceeds its size. If the queue holds that job back for
longer, their work is done again, so work that needs several wall times may fail. A job that is
killed is replaced 15 s after its last worker has gone.

- Dies: Its tasks are repeated.
- Is paused for memory: After 3 s its waiting tasks move.
- Sends no heartbeat: After half of ``timeout`` it is dropped, and its tasks are repeated.
- Hangs in a task, neither computing nor reading: After half of ``timeout`` its tasks move. It gets
  no more until that task ends.
- Has another version: It gets no task. If it is there at the start, the job fails.
- Cannot read the input: The job fails, and names the worker and the path.
"""
