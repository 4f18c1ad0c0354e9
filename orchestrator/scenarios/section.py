"""The base of every table in the campaign file and every record in the ledger."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

Name = Annotated[str, Field(min_length=1)]


class Section(BaseModel):
    """Immutable, and strict: it converts no type, and refuses a key that it doesn't know."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)


Positive = Annotated[float, Field(gt=0)]
