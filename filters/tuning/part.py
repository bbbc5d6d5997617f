"""What a part is, and how a filter's option chooses one."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeAlias, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, ValidationInfo

from implicitda.models.errors import unknown

Share = Annotated[float, Field(ge=0, le=1)]
AtLeastZero = Annotated[float, Field(ge=0)]
AtLeastOne = Annotated[float, Field(ge=1)]


class Part(BaseModel):
    """One step of a filter. Its fields are public, and its methods are not."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __init_subclass__(cls) -> None:
        PARTS.setdefault(re.sub(r"\B(?=[A-Z])", "_", cls.__name__).lower(), cls)


P = TypeVar("P", bound=Part)

PARTS: dict[str, type[Part]] = {}
"""By the name of the option that takes each."""


def _as_part(given: Any, info: ValidationInfo) -> Any:
    """One message, where pydantic would give one for each kind of value."""
    kind = PARTS[str(info.field_name)]
    if given is None or given is False or type(given) is kind:
        return given
    if given is not True and not isinstance(given, Mapping):
        raise ValueError(f"it should be true, false, or the constants of {kind.__name__}")
    try:
        return kind.model_validate({} if given is True else given)
    except ValidationError as error:
        first = error.errors()[0]
        if first["type"] == "extra_forbidden":
            raise ValueError(unknown("key", first["loc"][0], kind.model_fields)) from None
        raise ValueError(first["msg"].replace("Input", str(first["loc"][0]))) from None


_CHECK = BeforeValidator(_as_part)
Choice: TypeAlias = Annotated[P | Literal[False] | None, _CHECK]
"""A part, or False for none. None leaves it to the filter's short options."""


def part_options(kind: type[BaseModel]) -> list[str]:
    """The options of a filter that take a part; not a user's own that have the same names."""
    fields = kind.__pydantic_fields__
    return [key for key in PARTS if key in fields and _CHECK in fields[key].metadata]


def chosen(choice: P | Literal[False] | None, kind: type[P], by_default: bool) -> P | None:
    return kind() if choice is None and by_default else choice or None
