"""The `[data]` table of a config."""

from typing import Annotated, Any, Literal

from pydantic import Field

from implicitda.filters.base import Whole
from implicitda.pipeline.config.limits import MAX_STEPS
from implicitda.pipeline.config.validation import Section


class DataOptions(Section):
    """The `[data]` table. The last four keys settle what a file leaves ambiguous."""

    time: str
    start: Any
    step: Any
    columns: list[str] = Field(min_length=1)
    errors: list[str] = Field(default_factory=list)
    inputs: list[str] = Field(default_factory=list)
    missing: Any = Field(default_factory=list)
    forecast: Annotated[Whole, Field(ge=0, le=MAX_STEPS)] = 0
    smooth: bool = False
    lag: Annotated[Whole, Field(ge=0)] | None = None
    date_format: str | None = None
    decimal: Literal[".", ","] | None = None
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    encoding: str | None = None

    @property
    def names(self) -> list[str]:
        """Every column that is read, but for the time."""
        return [*self.columns, *self.errors, *self.inputs]

    @property
    def smooths(self) -> bool:
        return self.smooth or self.lag is not None

    @property
    def fill_values(self) -> list[Any]:
        return self.missing if isinstance(self.missing, list) else [self.missing]
