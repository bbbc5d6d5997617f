"""How a config differs from the one that a folder recorded."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

from implicitda.models.errors import InputError
from implicitda.pipeline.config.model_spec import ModelSpec
from implicitda.pipeline.config.plugins import Plugin
from implicitda.pipeline.config.validation import shorten
from implicitda.pipeline.config.values import canonical

_DIFF_LINES = 30


def changed_values(prefix: str, before: Mapping[str, Any], after: Mapping[str, Any]) -> list[str]:
    return [
        f"{prefix}{key}: {shorten(repr(value))} -> {shorten(repr(after.get(key)))}"
        for key, value in before.items()
        if canonical(value) != canonical(after.get(key))
    ]


def recorded_model(stored: Mapping[str, Any], model: ModelSpec) -> dict[str, Any]:
    """A recorded `[model]` table, with what it left unsaid.

    A parameter that it lacks was left to its default, or came with a later release, whose default
    then changes nothing.
    """
    if stored["name"] != model.plugin.name:
        return dict(stored)
    return {**dict.fromkeys(model.parameters), **model.defaults(), **stored}


def changed_sources(
    stored: Mapping[str, Mapping[str, str]], plugins: Iterable[Plugin]
) -> list[str]:
    lines: list[str] = []
    for plugin in {each.name: each for each in plugins if each.name in stored}.values():
        before, after = stored[plugin.name], plugin.sources
        for file in sorted({*before, *after}):
            old, new = before.get(file, "").splitlines(), after.get(file, "").splitlines()
            names = f"{file} (stored)", f"{file} (now)"
            lines += difflib.unified_diff(old, new, *names, n=0, lineterm="")
    return lines[:_DIFF_LINES]


def refuse_changes(changes: list[str]) -> None:
    if changes:
        raise InputError(
            "this folder holds a different study, whose results cannot be mixed with this one's. "
            "Undo the change, or choose another --out:\n  " + "\n  ".join(changes)
        )
