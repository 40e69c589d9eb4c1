"""All that version 0.1.0 offered is still offered."""

import json

import pytest

from tests.released import surface

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def stored(name):
    return json.loads((surface.STORED / f"{name}.json").read_text())


def breaks(old, new):
    """The arguments through which a call that worked would now fail, or mean something else."""
    kinds = {name: (kind, default) for name, kind, default in new}
    order = [name for name, kind, _ in new if kind in POSITIONAL]
    broken = []
    for place, (name, kind, default) in enumerate(old):
        now_kind, now_default = kinds.get(name, (None, None))
        kept = now_kind in (kind, "POSITIONAL_OR_KEYWORD") and default in ("required", now_default)
        if not kept or (kind in POSITIONAL and order[place : place + 1] != [name]):
            broken.append(name)
    known = {name for name, _, _ in old}
    required = (name for name, kind, default in new if default == "required" and not kind.startswith("VAR"))
    return broken + [name for name in required if name not in known]


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (lambda a, b=1, *, c=2, more=3: 0, []),
        (lambda a, more=0, b=1, *, c=2: 0, ["b"]),
        (lambda a, b=1, *, c=3: 0, ["c"]),
        (lambda a, b=1, *, more: 0, ["c", "more"]),
    ],
)
def test_a_broken_signature_is_noticed(changed, expected):
    assert breaks(surface.signature(lambda a, b=1, *, c=2: 0), surface.signature(changed)) == expected


def test_public_names_take_the_same_arguments():
    now, then = surface.public_names(), stored("python")
    assert not then.keys() - now.keys()
    assert not {name: broken for name, old in then.items() if old and (broken := breaks(old, now[name]))}


def test_commands_take_the_same_flags():
    now = surface.command_line()
    for command, flags in stored("commands").items():
        for flag, (required, repeats, bare) in flags.items():
            assert now[command][flag][0] <= required, (command, flag)
            assert now[command][flag][1] >= repeats, (command, flag)
            assert now[command][flag][2] == bare, (command, flag)
        assert not [flag for flag, (required, *_) in now[command].items() if required and flag not in flags]


@pytest.mark.parametrize(
    "command",
    [
        name if name in ("list", "data", "simulate") else pytest.param(name, marks=pytest.mark.slow)
        for name in surface.COMMANDS
    ],
)
def test_json_has_the_same_keys(command):
    with surface.copy_of_the_studies():
        now = surface.json_keys(surface.printed_json(surface.COMMANDS[command]))
    assert not sorted(set(stored("json_keys")[command]) - now)


@pytest.mark.slow
def test_results_have_the_same_attributes():
    with surface.copy_of_the_studies():
        now = {name: surface.attributes(result, "") for name, result in surface.results().items()}
    lost = [name + path for name, paths in stored("attributes").items() for path in set(paths) - now[name]]
    assert not sorted(lost)
