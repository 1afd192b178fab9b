"""Config files, and the examples that ship."""

import pytest
import yaml
from support import ROOT, sst_grid

import rhd_dask
from rhd_dask import InputError
from rhd_dask.ops.jobs.config import load_job


@pytest.fixture
def load(tmp_path):
    def run(text, **flags):
        (tmp_path / "job.yaml").write_text(text)
        return load_job(str(tmp_path / "job.yaml"), flags, [], None)

    return run


def test_two_keys_are_enough_and_paths_start_at_the_file(load, tmp_path):
    job = load("input: data/*.nc\noutput: ../out\n")
    assert (job.inputs, job.output) == ([f"{tmp_path}/data/*.nc"], str(tmp_path.parent / "out"))
    assert not any(g.model_fields_set for g in (job.reading, job.preparation, job.method))


def test_values_mean_what_they_say(load):
    job = load(
        "input: {path: [a.csv, 's3://b/c.csv'], header: no, var: 2020}\noutput: out\n"
        "preparation: {time_range: [1991-03-01, null], fold: year, first_month: 010}\n"
        "method: {false_flag_rate: 1e-3, factor: ~}\n"
    )
    assert (job.reading.header, job.reading.var, job.inputs[1]) == ("no", ("2020",), "s3://b/c.csv")
    assert (job.preparation.time_range, job.preparation.first_month) == (("1991-03-01", ""), 10)
    assert (job.method.false_flag_rate, job.method.factor) == (0.001, "auto")


def test_flags_override_keys_and_their_rivals(load):
    text = "input: a\noutput: b\nmethod: {seed: 1, n_components: 4}\ncluster: {workers: 2}"
    job = load(text, seed="5", variance_fraction="0.9", scheduler="tcp://127.0.0.1:1")
    assert job.method.model_dump(exclude_unset=True) == {"seed": 5, "variance_fraction": 0.9}
    assert job.cluster.workers is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("inptu: a\noutput: b", "no key inptu. Did you mean input"),
        ("input: a\noutput: b\nmethod: {n_component: 3}", "Did you mean method.n_components"),
        ("input: a\noutput: b\nseed: 3", "Did you mean method.seed"),
        ("input: a\noutput: b\nmethod: {seed: -1}", "method: seed='-1' cannot be used"),
        ("input: a\noutput: b\nmethod: fast", "must hold keys"),
        ("input: a\noutput: b\ninput: c", "input is repeated on line 3"),
        ("input: *.nc\noutput: b", "line 1.*needs quotes"),
        ("input: a\noutput: [b, c]", "must be a path"),
        ("input: a", "No output is named"),
        ("", "must hold keys"),
        ("input: a\noutput: b\ncluster: {batch_system: slurm}", "interface"),
        ("input: a\noutput: b\ncluster: {queue: long}", "no effect without batch_system"),
        ("input: a\noutput: b\ncluster: {queue: 'a; rm b'}", "queue='a; rm b' cannot be used"),
    ],
)
def test_a_bad_file_names_its_fault(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda p: p.stem)
def test_the_examples_load(path):
    job = load_job(str(path), {}, [], None)
    assert job.inputs and job.output
    assert job.cluster.is_remote == (path.stem in ("scheduler", "slurm"))


def test_run_takes_a_config(rhd, tmp_path):
    sst_grid().to_netcdf("in.nc")
    (tmp_path / "job.yaml").write_text("input: in.nc\noutput: out\nmethod: {seed: 4, factor: 2}")
    rhd("run", "--config", "job.yaml", "--factor", 3)
    result = rhd_dask.open_result("out")
    assert (result.attrs["seed"], result.factor.item()) == (4, 3)


def test_the_containers_are_not_root_and_publish_on_loopback_only():
    services = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]
    assert set(services) == {"scheduler", "worker", "job"}
    assert [p for s in services.values() for p in s.get("ports", [])] == ["127.0.0.1:8786:8786"]
    assert "\nUSER rhd\n" in (ROOT / "docker/Dockerfile").read_text()


@pytest.mark.parametrize(
    "value", ["[" * 2000 + "]" * 2000, "[&a [x], &b [*a, *a], " + "*b, " * 20 + "]"], ids=len
)
def test_a_file_that_would_unfold_without_end_is_refused(rhd, tmp_path, value):
    (tmp_path / "job.yaml").write_text(f"output: out\ninput: {value}")
    assert "aliases, or is nested" in rhd("reprocess", "job.yaml", status=2).err


def test_a_huge_file_is_refused(rhd, tmp_path):
    (tmp_path / "job.yaml").write_text("output: out\ninput:\n" + "- a.nc\n" * 200_000)
    assert "over 1 MB" in rhd("reprocess", "job.yaml", status=2).err
