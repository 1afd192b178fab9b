"""A job with its files, for the tests of ``rhd reprocess``."""

import json
import os

import fsspec

import rhd_dask

QUICK = {"factor": 3, "n_directions": 100}


class Folder:
    """A job with its input files and its output, all under one root."""

    def __init__(self, rhd, root):
        self.rhd, self.root, self.output = rhd, root, f"{root}/out"
        self.system = fsspec.core.url_to_fs(root)[0]
        self.configure()

    def configure(self, **sections):
        sections = {"input": {}, "output": {}, "method": QUICK} | sections
        sections["input"] = {"path": f"{self.root}/in/*.nc"} | sections["input"]
        sections["output"] = {"path": self.output} | sections["output"]
        with open("job.yaml", "w") as stream:
            json.dump(sections, stream)

    def put(self, name, data):
        data.to_netcdf("upload.nc")
        if "://" not in self.root:
            os.makedirs(f"{self.root}/in", exist_ok=True)
        self.system.put_file("upload.nc", f"{self.root}/in/{name}")

    def run(self, *flags, status=0):
        return self.rhd("reprocess", "job.yaml", *flags, status=status)

    def json(self, name):
        return json.loads(self.system.cat_file(f"{self.output}/{name}"))

    @property
    def summary(self):
        return self.json(self.json("latest.json")["summary"])

    @property
    def result(self):
        return rhd_dask.open_result(self.output)

    @property
    def history(self):
        return rhd_dask.open_result(self.output, history=True)

    def names(self, part="runs"):
        self.system.invalidate_cache()
        return sorted(p.rpartition("/")[2] for p in self.system.ls(f"{self.output}/{part}"))
