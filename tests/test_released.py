"""The names, arguments, flags and JSON keys of every release all still work.

tests/frozen/interface-VERSION.json lists them. It is what this file prints when it is run as a
script with that release installed, and is never regenerated.
"""

import contextlib
import inspect
import io
import json
import shlex
import sys
import tempfile
from pathlib import Path

import click
import pytest

import kriglet
from kriglet.cli.main import kriglet as root
from kriglet.cli.main import main

FROZEN = Path(__file__).parent / "frozen"
RELEASES = [json.loads(path.read_text()) for path in sorted(FROZEN.glob("interface-*.json"))]

TRAINING = {
    "tree": "map.csv --lat a --lon b --target flow --noise-variance 0.25",
    "gp": "map.csv --inputs a,b --target flow --kernel matern32",
    "ivm": "map.csv --inputs a,b --target flow --kernel matern32 --size 20",
    "poe": "map.csv --inputs a,b --target flow --kernel matern32 --size 20",
    "spacetime": "readings.csv --sensors sensors.csv --lat a --lon b --time when --sensor where "
    "--value flow --method paper --common-noise 4",
    "counts": "readings.csv --time when --sensor where --value flow --iterations 1",
    "flows": "tracks.csv --time when --id who --lat a --lon b --noise 0.5 --max-patterns 2",
    "track": "fixes.csv --time when --lat a --lon b --method crawl",
    "potential": "tracks.csv --time when --id who --lat a --lon b --form quadratic",
}
EVALUATING = {"flows": "--train-share 0.6", "track": "--refits 2 --compare linear", "counts": ""}
MODELS = ["tree", "gp", "ivm", "poe", "spacetime", "counts", "flows", "track", "potential"]
EXPORTS = ["tree", "spacetime", "counts", "flows", "track", "potential"]
RUNS = [
    *(f"train {family} {flags} -o new.kriglet" for family, flags in TRAINING.items()),
    *(f"evaluate {k} {flags} {EVALUATING.get(k, '--folds 2')}" for k, flags in TRAINING.items()),
    *(f"info FROZEN/{name}.kriglet" for name in MODELS),
    *(f"info FROZEN/export-{name}" for name in EXPORTS),
    "predict FROZEN/tree.kriglet --grid 4 -o out.csv",
    "place FROZEN/tree.kriglet --count 2",
    "reckon samples.csv --inclination 60 --speed 1 --calibration calibration.csv -o path.csv",
    "export FROZEN/tree.kriglet -o node --flash 4K",
    "verify FROZEN/export-tree --device host --queries 20",
    "push FROZEN/export-tree --device host",
    "report FROZEN/potential.kriglet --no-node -o report.html",
    "doctor",
    f"deploy gp {TRAINING['gp']} --device host --queries 20 -o deployed",
    f"train counts {TRAINING['counts']} -o new.kriglet && "
    "forecast new.kriglet readings.csv -o f.csv",
    f"evaluate tree {TRAINING['tree']} --latest 20",
    "train spacetime readings.csv --sensors sensors.csv --lat a --lon b --time when --sensor where "
    "--value flow -o new.kriglet",
    "train track fixes.csv --time when --lat a --lon b -o new.kriglet",
    "info FROZEN/tree-categories.kriglet",
    "export FROZEN/potential.kriglet -o built --flash 4K && build built --framework bare-metal",
    "train counts --untrained door --step 1h --inputs rain -o new.kriglet",
    "info FROZEN/tree-calibration.kriglet",
    "info FROZEN/export-dated",
    "info FROZEN/export-converted/model.kriglet",
]


def listed(part):
    """The entries of one part, from all the releases."""
    return sorted({name for release in RELEASES for name in release[part]})


def entries(part, name):
    return [release[part][name] for release in RELEASES if name in release[part]]


def arguments_of(function):
    """Each argument's default, and whether it may be passed by position."""
    return {
        p.name: {"positional": p.kind == p.POSITIONAL_OR_KEYWORD, "default": repr(p.default)}
        for p in inspect.signature(function).parameters.values()
        if p.name != "self" and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    }


def python_names():
    found = {}
    for name in kriglet.__all__:
        value = getattr(kriglet, name)
        if inspect.isclass(value) and issubclass(value, Exception):
            found[name] = None
            continue
        found[name] = arguments_of(value)
        for member in dir(value) if inspect.isclass(value) else []:
            own = getattr(value, member)
            if member[0] != "_" and (inspect.isroutine(own) or isinstance(own, property)):
                found[f"{name}.{member}"] = arguments_of(own) if callable(own) else None
    return found


def members(folder):
    """What loaded models have, and the objects that calls return."""
    loaded = {name: kriglet.load(FROZEN / f"{name}.kriglet") for name in MODELS}
    flows = kriglet.FlowPatterns(time="when", id="who", lat="a", lon="b")
    objects = loaded | {
        "read_table": kriglet.read_table(folder / "map.csv"),
        "place_sensors": kriglet.place_sensors(loaded["tree"], 1),
        "locations": loaded["tree"].locations(),
        "recognise": flows.fit(folder / "tracks.csv").recognise(folder / "tracks.csv"),
        "verify": kriglet.verify(FROZEN / "export-tree", "host", queries=20),
    }
    return {name: [m for m in dir(value) if m[0] != "_"] for name, value in objects.items()}


def commands(group=root, path=""):
    """For each command, the number of its arguments, and what each of its flags takes."""
    found, context = {}, click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        if isinstance(command, click.Group):
            found |= commands(command, f"{name} ")
            continue
        options = [p for p in command.params if isinstance(p, click.Option)]
        found[path + name] = {
            "arguments": len(command.params) - len(options),
            "required": [p.opts[-1] for p in options if p.required],
            "flags": {
                flag: ["switch" if p.is_flag else "values" if p.multiple else "value"]
                + [str(choice) for choice in getattr(p.type, "choices", [])]
                for p in options
                for flag in p.opts + p.secondary_opts
            },
        }
    return found


def keys_of(value, path=""):
    if isinstance(value, dict):
        inner = (keys_of(item, f"{path}{key}.") for key, item in value.items())
        return {path + key for key in value}.union(*inner)
    items = value if isinstance(value, list) else []
    return set().union(*(keys_of(item, path) for item in items))


def printed_keys(run, folder):
    for line in run.split(" && "):
        words = [word.replace("FROZEN", str(FROZEN)) for word in shlex.split(line)]
        with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as out:
            assert main([*words, "--json"]) == 0 or line == "doctor"
    return keys_of(json.loads(out.getvalue()))


@pytest.mark.parametrize("name", listed("python"))
def test_a_python_name_takes_what_it_took(name):
    value = kriglet
    for part in name.split("."):
        value = getattr(value, part)
    for then in entries("python", name):
        if then is not None:
            check_arguments(value, then)


def check_arguments(value, then):
    now = arguments_of(value)
    former = getattr(value.__init__ if inspect.isclass(value) else value, "aliases", {})
    assert then.keys() <= now.keys() | former.keys()
    by_position = [former.get(key, key) for key, own in then.items() if own["positional"]]
    assert [key for key, own in now.items() if own["positional"]][: len(by_position)] == by_position
    empty = repr(inspect.Parameter.empty)
    for key, own in now.items():
        if key in then and then[key]["default"] != empty:
            assert own["default"] == then[key]["default"], key
        elif key not in by_position and key not in then:
            assert own["default"] != empty, key


def test_models_and_results_have_the_members_that_they_had(tiny):
    now = members(tiny)
    lost = {name: set().union(*entries("members", name)) - set(now[name]) for name in now}
    assert not any(lost.values()), lost


@pytest.mark.parametrize("release", RELEASES)
def test_every_command_takes_the_flags_that_it_took(release):
    now = commands()
    for name, then in release["commands"].items():
        assert now[name]["arguments"] == then["arguments"], name
        assert set(now[name]["required"]) <= set(then["required"]), name
        for flag, takes in then["flags"].items():
            assert set(takes) <= set(now[name]["flags"].get(flag, [])), (name, flag)


@pytest.mark.parametrize("run", listed("json"), ids=lambda run: run[:32])
def test_a_command_prints_the_keys_that_it_printed(run, tiny, need):
    if "build" in run:
        need("xtensa-lx106-elf-gcc")
    assert set().union(*entries("json", run)) - printed_keys(run, tiny) == set()


if __name__ == "__main__":
    from tiny_tables import write_tiny_tables

    with tempfile.TemporaryDirectory() as scratch:
        write_tiny_tables(Path(scratch))
        keys = {run: sorted(printed_keys(run, scratch)) for run in RUNS}
        had = members(Path(scratch))
    parts = {"python": python_names(), "members": had, "commands": commands(), "json": keys}
    lines = (
        f'"{part}": {{\n' + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in own.items())
        for part, own in parts.items()
    )
    sys.stdout.write("{" + "\n},\n".join(lines) + "\n}}\n")
