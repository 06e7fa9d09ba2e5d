"""`help()` on a public name describes each argument, and gives an example that runs."""

import doctest
import inspect
import re

import numpy as np
import pandas as pd
import pytest

import kriglet

PUBLIC = {name: getattr(kriglet, name) for name in kriglet.__all__}
ERRORS = {"InputError", "DeviceError", "CheckError"}  # KrigletError has their example.
FOR_A_BOARD = {"build", "flash"}  # Their examples are marked to be skipped.


def methods_of(value):
    """The public methods that kriglet defines, inherited ones too."""
    members = inspect.getmembers(value, inspect.isfunction) if inspect.isclass(value) else []
    return {n: m for n, m in members if n[0] != "_" and m.__module__.startswith("kriglet")}


def arguments_of(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name for p in parameters if p.name != "self" and p.kind != p.VAR_KEYWORD}


def section(text, title):
    """The entries of a NumPy-style section; None if there is none."""
    found = re.search(rf"(?ms)^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", text)
    lines = found[1].splitlines() if found else []
    names = (line.partition(" : ")[0] for line in lines if line[:1].strip())
    return found and {name.strip("* ") for line in names for name in line.split(",")}


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - ERRORS))
def test_every_argument_is_described(name):
    value = PUBLIC[name]
    text = inspect.getdoc(value)
    if name != "KrigletError":
        assert arguments_of(value) - section(text, "Parameters") == set()
    if inspect.isfunction(value) and inspect.signature(value).return_annotation is not None:
        assert section(text, "Returns") or section(text, "Yields")
    unmentioned = {
        f"{member}({argument})"
        for member, method in methods_of(value).items()
        for argument in arguments_of(method)
        if not re.search(rf"\b{argument}\b", inspect.getdoc(method) or "")
    }
    assert not unmentioned


@pytest.mark.parametrize("name", ["kriglet", *sorted(PUBLIC.keys() - ERRORS - FOR_A_BOARD)])
def test_the_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    value = PUBLIC.get(name, kriglet)
    texts = [inspect.getdoc(each) or "" for each in (value, *methods_of(value).values())]
    names = {"kriglet": kriglet, "np": np, "pd": pd}
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    results = [
        runner.run(doctest.DocTestParser().get_doctest(text, names, name, None, 0))
        for text in texts
    ]
    assert results[0].attempted and not any(result.failed for result in results)
