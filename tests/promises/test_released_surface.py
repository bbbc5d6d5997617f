"""A program written against any release keeps working."""

import json

import pytest
from promises.surface import RELEASES, REQUIRED, surface

import implicitda.filters
from implicitda.filters.history import history
from implicitda.filters.registry import FILTERS


@pytest.fixture(scope="module")
def now():
    return surface()


def declared_defaults(call):
    """A filter's default may change, if its history lets stored runs keep the old one."""
    name = call.strip("[]").removeprefix("filter ").removeprefix("implicitda.filters.")
    kind = FILTERS.get(name) or getattr(implicitda.filters, name, None)
    first = history(kind).first_defaults if isinstance(kind, type) else {}
    return {key: repr(value) for key, value in first.items()}


def breaks(released, now):
    found = [f"{name} is gone" for name in sorted(set(released["names"]) - set(now["names"]))]
    for call, before in released["calls"].items():
        if call not in now["calls"]:
            found.append(f"{call} is gone")
            continue
        after = {name: default for name, _, default in now["calls"][call]}
        first, second = (
            [row[0] for row in rows if row[1]] for rows in (before, now["calls"][call])
        )
        if first != second[: len(first)]:
            found.append(f"{call} takes its arguments in another order")
        for name, _, default in before:
            if name not in after:
                found.append(f"{call} has lost {name}")
            elif default not in (REQUIRED, after[name], declared_defaults(call).get(name)):
                found.append(f"{call} has another default for {name}")
            after.pop(name, None)
        found += [f"{call} now needs {name}" for name, each in after.items() if each == REQUIRED]
    return found


@pytest.mark.parametrize("release", sorted(RELEASES.glob("*.json")), ids=lambda file: file.stem)
def test_everything_released_is_still_there(now, release):
    assert breaks(json.loads(release.read_text()), now) == []


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([["b", True, "1"], ["a", True, REQUIRED]], "another order"),
        ([["a", True, REQUIRED], ["b", False, "1"]], "another order"),
        ([["a", True, REQUIRED]], "lost b"),
        ([["a", True, REQUIRED], ["b", True, "2"]], "another default for b"),
        ([["a", True, REQUIRED], ["b", True, "1"], ["c", False, REQUIRED]], "now needs c"),
    ],
)
def test_that_guard_sees_each_kind_of_break(rows, words):
    released = {"names": ["f"], "calls": {"f": [["a", True, REQUIRED], ["b", True, "1"]]}}
    assert words in " ".join(breaks(released, {"names": ["f"], "calls": {"f": rows}}))
    assert breaks(released, {"names": [], "calls": {}}) == ["f is gone"] * 2
