"""Types for a driver's keyword arguments. The registry checks a profile's values against them."""

from typing import Annotated

from pydantic import Field

Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Degrees = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Count = Annotated[int, Field(gt=0)]
Index = Annotated[int, Field(ge=0)]
Text = Annotated[str, Field(min_length=1)]
