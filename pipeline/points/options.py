"""The `[data]` table of a config whose data are points."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from implicitda.filters.base import Count, Positive, Whole
from implicitda.pipeline.reading.options import Asked, listed


class PointOptions(Asked):
    start: Any = None
    step: Any = None
    end: Any = None
    gap: Count = 1
    names: dict[str, str] = Field(default_factory=dict)
    variables: dict[str, str] = Field(default_factory=dict)
    errors: Positive | dict[str, Positive] | None = None
    evaluate: Annotated[list[str], BeforeValidator(listed)] = Field(default_factory=list)
    operators: dict[str, str] = Field(default_factory=dict)
    good_flags: Annotated[list[Whole], BeforeValidator(listed)] | None = None
    missing: Annotated[list[float | str], BeforeValidator(listed)] = Field(default_factory=list)

    @property
    def fills(self) -> list[float | str]:
        return self.missing

    def recorded(self) -> dict[str, Any]:
        """In JSON's types."""
        ends = {"start": self.start, "end": self.end}
        return self.model_dump() | {
            k: e.isoformat() for k, e in ends.items() if hasattr(e, "isoformat")
        }
