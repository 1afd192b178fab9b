"""``rhd_dask/__init__.pyi`` says what the functions and the declared options say."""

import ast
import inspect
import typing

import pytest
from support import ROOT

import rhd_dask
from rhd_dask import estimator, plot
from rhd_dask.options import ANALYSIS_OPTIONS, SimulationOptions

STUB = ast.parse((ROOT / "rhd_dask/__init__.pyi").read_text())
FUNCTIONS = {node.name: node.args for node in STUB.body if isinstance(node, ast.FunctionDef)}
FIELDS = {
    name: field
    for group in (*ANALYSIS_OPTIONS, SimulationOptions)
    for name, field in group.model_fields.items()
}


def choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return set(typing.get_args(annotation))
    return set().union(*map(choices, typing.get_args(annotation)))


@pytest.mark.parametrize("name", ["analyze", "score", "simulate"])
def test_keywords_defaults_and_choices(name):
    stub, real = FUNCTIONS[name], inspect.signature(getattr(rhd_dask, name)).parameters
    assert [arg.arg for arg in stub.args + stub.kwonlyargs] == list(real)
    for arg, default in zip(stub.kwonlyargs, stub.kw_defaults, strict=True):
        assert ast.literal_eval(default) == real[arg.arg].default, arg.arg
        if arg.arg in FIELDS and arg.arg != "outliers":  # several of them may come in one text
            values = {getattr(node, "value", None) for node in ast.walk(arg.annotation)}
            texts = {value for value in values if isinstance(value, str)}
            assert texts == choices(FIELDS[arg.arg].annotation), arg.arg


def test_it_exports_the_public_names():
    (names,) = (node.value for node in STUB.body if isinstance(node, ast.Assign))
    assert ast.literal_eval(names) == rhd_dask.__all__


def test_no_public_argument_is_of_any_type():
    functions = [getattr(module, name) for module in (rhd_dask, plot) for name in module.__all__]
    functions += [f for name, f in vars(estimator.RHDOutlierDetector).items() if name != "_scores"]
    hints = [f.__annotations__ for f in functions if inspect.isfunction(f)]
    assert len(hints) >= 19
    assert [hint for hint in hints if typing.Any in hint.values()] == []
