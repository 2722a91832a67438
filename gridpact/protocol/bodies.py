"""What all messages and records are made of."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

Whole = Annotated[int, Field(ge=0, le=2**53)]
Time = Annotated[int, Field(ge=0, le=2**35)]  # in seconds since 1970


class Data(BaseModel):
    # A node uses few of these, and the validators of all would take 2 MB.
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class Body(Data):
    slot: Time
