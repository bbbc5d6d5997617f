"""The `[verify]` table."""

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from implicitda.filters.base import Count, Positive
from implicitda.pipeline.config.validation import Section
from implicitda.pipeline.reading.options import listed

_MOST_STARTS = 1000


def _compiles(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"it is no regular expression: {error}") from None
    return pattern


def _as_starts(given: Any) -> Any:
    if isinstance(given, list) and len(given) <= _MOST_STARTS:
        return [each.isoformat() if hasattr(each, "isoformat") else each for each in given]
    if type(given) is int and 0 <= given <= _MOST_STARTS:
        return given
    raise ValueError(f"give a count of at most {_MOST_STARTS:,}, or a list of times")


Pattern = Annotated[str, AfterValidator(_compiles)]


class VerifyOptions(Section):
    """Lengths of time are in model steps. What is None follows from the data."""

    withhold: Literal["station", "platform", "time", False] | None = None
    folds: Annotated[Count, Field(ge=2, le=1000)] = 5
    block: Positive | None = None
    starts: Annotated[Any, BeforeValidator(_as_starts)] = 100
    leads: (
        Annotated[list[Positive], BeforeValidator(listed), Field(min_length=1, max_length=50)]
        | None
    ) = None
    burn_in: Annotated[float, Field(ge=0)] | None = None
    stations: Pattern | None = None
    platforms: Pattern | None = None
