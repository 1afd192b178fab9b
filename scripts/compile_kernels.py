"""Fill the cache of machine code, half in each of two processes.

Without this, each process of the tests would compile every kernel for itself.
"""

from concurrent.futures import ThreadPoolExecutor

from rhd_dask.model.compiling import in_new_process, missing_warm_ups


def typed(*names: str) -> list[str]:
    return [f"{name}-{dtype}" for name in names for dtype in ("float64", "float32")]


HALVES = (
    ["counting", "refining", "paper", *typed("seasons", "sketch")],
    typed("tall", "wide", "copy", "gaps", "bulk"),
)

if __name__ == "__main__":
    with ThreadPoolExecutor() as pool:
        pool.map(in_new_process, filter(None, map(missing_warm_ups, HALVES)))
