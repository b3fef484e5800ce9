"""Everything that a release made public is still there, and takes the same calls.

Adding is free. At a release, ``python tests/test_public_names.py`` records what is public now.
"""

import argparse
import enum
import importlib
import inspect
import json
import re
from collections import Counter
from pathlib import Path
from unittest import mock

import pytest

from pdlops.cli import main

RECORD = Path(__file__).parent / "fixtures" / "public_names.json"
MODULES = ["pdlops", *(f"pdlops.{name}" for name in ("hsi", "theory", "plot", "datasets", "cli"))]
# Users read these, and only the package builds them.
RESULTS = {"pdlops.Result", "pdlops.hsi.Unmixing"}
OPERATORS = {"__call__", "__add__", "__radd__", "__mul__", "__rmul__", "__matmul__", "__getitem__"}


def parameters(function):
    """Return a signature as words: "x" is required, "x=" optional, and "*" ends the positions."""
    words = []
    for name, each in inspect.signature(function).parameters.items():
        if each.kind is each.KEYWORD_ONLY and not any(word[0] == "*" for word in words):
            words.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        words.append(stars + name + "=" * (each.default is not each.empty))
    return [word for word in words if word != "self"]


def members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("pdlops")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    for name in sorted(name for name in names if name[0] != "_" or name in OPERATORS):
        member = getattr(cls, name, None)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        yield name, parameters(member) if is_method else None


def python_names():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(value):
                yield path, parameters(value) if callable(value) else None
            elif issubclass(value, enum.Enum):
                yield from ((f"{path}.{each.name} = {each.value}", None) for each in value)
            else:
                built = path not in RESULTS and not issubclass(value, Exception)
                yield path, parameters(value) if built else None
                yield from ((f"{path}.{member}", words) for member, words in members(value))


def command_names(parser, path):
    """Yield each command with its positions and required flags, then each flag and choice."""
    needs = []
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                yield from command_names(command, f"{path} {name}")
            continue
        place = f"argument{sum(word.startswith('argument') for word in needs) + 1}"
        if action.required or not action.option_strings:
            optional = action.nargs in ("?", "*") and not action.option_strings
            needs.append((action.option_strings or [place])[-1] + "=" * optional)
        for flag in action.option_strings or [place]:
            yield f"{path} {flag}", None
            yield from ((f"{path} {flag} {choice}", None) for choice in action.choices or ())
    yield path, needs


def public_names():
    stop = mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
    )
    with stop as parse:
        main([])
    return dict([*python_names(), *command_names(parse.call_args.args[0], "$ pdlops")])


def broken_calls(old, new):
    """Return the parameters by which a call that fitted the old signature can miss the new."""

    def positions(words):
        end = next((i for i, word in enumerate(words) if word[0] == "*"), len(words))
        return [word.rstrip("=") for word in words[:end] if word[0] != "-"]

    before, after = positions(old), positions(new)
    moved = [name for i, name in enumerate(before) if after[i : i + 1] != [name]]
    lost = [word for word in old if word != "*" and not {word, word + "="} & set(new)]
    required = [word for word in new if word[0] != "*" and word[-1] != "=" and word not in old]
    return sorted({*moved, *lost, *required})


def losses(released, now):
    found = [f"{name} is gone" for name in released if name not in now]
    for name, old in released.items():
        if old is not None and name in now:
            broken = (
                ["it is no longer callable"] if now[name] is None else broken_calls(old, now[name])
            )
            found += [f"{name}: {word}" for word in broken]
    return found


def test_nothing_released_is_lost():
    released = json.loads(RECORD.read_text("utf-8"))
    assert {"pdlops.Result.gap", "pdlops.L1.prox", "$ pdlops unmix --delta"} < released.keys()
    assert losses(released, public_names()) == []


def test_no_two_classes_share_a_name():
    sources = (Path(__file__).parents[1] / "pdlops").rglob("*.py")
    names = [
        n for file in sources for n in re.findall(r"(?m)^class _?(\w+)", file.read_text("utf-8"))
    ]
    assert [name for name, count in Counter(names).items() if count > 1] == []


@pytest.mark.parametrize(
    ("changed", "breaks"),
    [
        (lambda a, b=0, *, c=0: None, False),
        (lambda a=0, b=0, c=0, *, d=0: None, False),
        (lambda a, b=0: None, True),
        (lambda a, b=0, *, c: None, True),
        (lambda a, *, b=0, c=0: None, True),
        (lambda a, d=0, b=0, *, c=0: None, True),
        (lambda z, b=0, *, c=0: None, True),
        (lambda a, b=0, *, c=0, d: None, True),
    ],
)
def test_only_a_change_that_breaks_a_call_is_a_loss(changed, breaks):
    released = {"f": parameters(lambda a, b=0, *, c=0: None)}
    assert bool(losses(released, {"f": parameters(changed), "g": None})) == breaks
    assert losses(released, {}) == ["f is gone"]


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(words)}" for name, words in public_names().items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
