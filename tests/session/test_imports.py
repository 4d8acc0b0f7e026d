"""The shape of the import graph, and what the packages show of themselves."""

import inspect
import re
from graphlib import TopologicalSorter
from importlib import import_module

import grimp
import pytest

PACKAGES = ("krism", "krism_devices", "plans", "profiles", "sim_iocs")
WITH_PUBLIC_NAMES = ("krism", "krism.aperture", "krism.report", "plans", "profiles")


@pytest.mark.slow
def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph(*PACKAGES, cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert set(TopologicalSorter(imports).static_order()) == graph.modules


def test_dir_shows_the_plans():
    assert {"acquire", "calibrate", "replay"} <= set(dir(import_module("plans")))


@pytest.mark.parametrize("name", WITH_PUBLIC_NAMES)
def test_every_parameter_of_a_public_function_is_explained(name):
    package = import_module(name)
    functions = filter(inspect.isfunction, (getattr(package, each) for each in package.__all__))
    unexplained = [
        f"{function.__name__}({parameter})"
        for function in functions
        for parameter in inspect.signature(function).parameters
        if not re.search(rf"^ +\**{parameter}: ", inspect.getdoc(function), re.MULTILINE)
    ]
    assert unexplained == []
