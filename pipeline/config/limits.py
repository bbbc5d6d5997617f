"""Bounds that every kind of config shares."""

from typing import Annotated

from pydantic import Field

from implicitda.filters.base import Whole

MAX_CELLS = 100_000
MAX_RUNS = 20_000_000
MAX_STEPS = 1_000_000

Seed = Annotated[Whole, Field(ge=0)]
