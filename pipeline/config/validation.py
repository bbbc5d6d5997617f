"""Turning what is wrong with a config into one sentence that names the key."""

import math
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from implicitda.models.errors import InputError, require, unknown

Options = TypeVar("Options", bound=BaseModel)


class Section(BaseModel):
    """A table of a config file."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


@contextmanager
def within(place: object) -> Iterator[None]:
    """Prefix input errors with the file or table that they come from."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def validate(schema: type[Options], values: Mapping[str, Any]) -> Options:
    """Unknown keys come first, because a misspelt key also shows as a missing one."""
    if schema.model_config.get("extra") != "allow":
        for key in values:
            require(key in schema.model_fields, unknown("key", key, schema.model_fields))
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def explain(error: ValidationError, key: str | None = None) -> str:
    first = error.errors()[0]
    key = key or str(first["loc"][0] if first["loc"] else "a value")
    if first["type"] == "missing":
        return f"the key {key!r} is missing; add it"
    if first["type"] == "literal_error":
        return unknown(key, first["input"], first["ctx"]["expected"].split("'")[1::2])
    reason = first["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if key == "a value" and isinstance(first["input"], Mapping):  # about several keys together
        return reason
    return f"{key} = {shorten(repr(first['input']))} is not valid: {reason}"


def shorten(text: str, length: int = 60) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def plain(key: str, value: Any) -> Any:
    """`value` in the types that JSON holds, since configs are stored with the results."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(key, item) for item in value]
    if isinstance(value, Mapping):
        return {str(name): plain(key, item) for name, item in value.items()}
    require(not isinstance(value, float) or math.isfinite(value), f"{key} must be finite")
    require(
        isinstance(value, str | int | float | None),
        f"{key} is a {type(value).__name__}; give a number, text, true or false, or a list",
    )
    return value


def describe_exception(error: BaseException) -> str:
    """One line for an error in user code, with the last place outside any library."""
    frames = traceback.extract_tb(error.__traceback__)
    package = Path(__file__).parents[2]
    own = [
        frame
        for frame in frames
        if "site-packages" not in frame.filename
        and not frame.filename.startswith(("<", str(package / "models"), str(package / "filters")))
    ]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return shorten(f"{type(error).__name__}: {error}", 500) + place
