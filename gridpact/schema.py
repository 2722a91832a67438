"""The base of every validated format, and plain words for what is wrong with an input."""

import difflib
import json
import re
from collections.abc import Hashable, Iterable, Iterator
from datetime import datetime, time
from typing import Annotated, Any, Literal, Self, TypeVar, cast, get_args
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Discriminator, Field, Tag, ValidationError
from pydantic_core import ErrorDetails

from gridpact.errors import InputError
from gridpact.units import HIGHEST_PRICE

Number = Annotated[float, Field(strict=True)]
Count = Annotated[int, Field(strict=True)]
Positive = Annotated[Number, Field(gt=0, le=1e9)]
NotNegative = Annotated[Number, Field(ge=0, le=1e9)]
Share = Annotated[Number, Field(ge=0, le=1)]
Price = Annotated[Number, Field(ge=-HIGHEST_PRICE, le=HIGHEST_PRICE)]
Label = Annotated[str, Field(min_length=1, max_length=200)]
# An id becomes a topic level, a certificate's name and a file name, so it holds nothing special to them.
Id = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,47}$")]


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError('use a name from the tz database, such as "Europe/Berlin"') from None
    return name


Zone = Annotated[str, AfterValidator(_known_zone)]


def _moment(value: object) -> str:
    """TOML gives a date or a time as such, unless it is in quotes."""
    try:
        moment = datetime.fromisoformat(str(value))
    except ValueError:
        raise ValueError("write a date such as 2027-01-01, or a time such as 2027-01-01T12:00:00") from None
    if not 1971 <= moment.year <= 2200:
        raise ValueError("it must lie between 1971 and 2200")
    return moment.isoformat()


# Without an offset, it is the site's local time.
Moment = Annotated[str, BeforeValidator(_moment)]


def _time_of_day(value: object) -> str:
    try:
        return (value if isinstance(value, time) else time.fromisoformat(str(value).zfill(5))).strftime("%H:%M")
    except ValueError:
        raise ValueError('write a time of day such as "07:30"') from None


def _days(value: object) -> object:
    if not isinstance(value, str):
        return value
    if value not in ("weekdays", "weekends"):
        raise ValueError('write "weekdays", "weekends", or a list such as ["mon", "thu"]')
    return list(WEEK[:5] if value == "weekdays" else WEEK[5:])


Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
WEEK: tuple[Weekday, ...] = get_args(Weekday)
Days = Annotated[list[Weekday], Field(min_length=1), BeforeValidator(_days)]
TimeOfDay = Annotated[str, BeforeValidator(_time_of_day)]

# A constant, the name of a column of the customer's profile, or several columns with their factors.
Power = Annotated[
    Annotated[Number, Tag("constant")] | Annotated[str, Tag("column")] | Annotated[dict[str, Number], Tag("mix")],
    Discriminator(lambda value: {str: "column", dict: "mix"}.get(type(value), "constant")),
]

T = TypeVar("T")

# An error goes to logs, so it never repeats the value of such a key.
_SECRETS = "token", "key"
_FIXES = {
    "greater_than": "it must be above {gt:g}",
    "greater_than_equal": "it must be at least {ge:g}",
    "less_than": "it must be below {lt:g}",
    "less_than_equal": "it must be at most {le:g}",
    "finite_number": "it must be a finite number",
    "float_type": "it must be a number, without quotes",
    "int_type": "it must be a whole number, without quotes",
    "bool_type": "it must be true or false",
    "string_type": "it must be text in quotes",
    "string_too_short": "it must not be empty",
    "string_pattern_mismatch": "use up to 48 letters, digits, - and _, starting with a letter or digit",
    "literal_error": "it must be {expected}",
    "union_tag_invalid": "{discriminator} must be one of {expected_tags}",
    "union_tag_not_found": "it needs a {discriminator}",
    "list_type": "it must be a list",
    "model_type": "it must be a table of keys and values",
    "dict_type": "it must be a table of keys and values",
    "value_error": "{error}",
}


def plain(metering_point: str) -> str:
    """People write one with spaces, and in either case."""
    return "".join(metering_point.split()).upper()


def added(default: T) -> T:
    """The default of a field that an earlier release lacks. It is not written while it has that value."""
    # Pydantic would make a deep copy of a list or a table for each instance, which is slow.
    given: Any = {"default_factory": default.copy} if isinstance(default, list | dict) else {"default": default}
    field: Any = Field(**given, exclude_if=lambda value: value == default)
    return cast(T, field)


class Model(BaseModel):
    """Something that a person writes: frozen, and a key it does not know is a mistake."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def replace(self, **changes: object) -> Self:
        """Return a validated copy with some fields changed."""
        fields = {name: getattr(self, name) for name in type(self).model_fields}
        return self.model_validate(fields | changes, by_name=True)


M = TypeVar("M", bound=BaseModel)
H = TypeVar("H", bound=Hashable)


def parse(model: type[M], data: object, *, source: str) -> M:
    """Validate `data`, or raise an error that names `source`, the place and the fix."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        # A misspelt key also shows up as a missing one, and the misspelling is the cause.
        details = sorted(error.errors(), key=lambda detail: detail["type"] != "extra_forbidden")
        problems = [f"{source}: {line}" for detail in details[:1000] for line in _explain(model, data, detail)]
        raise InputError(*problems) from None


def repeated(items: Iterable[H]) -> Iterator[H]:
    seen: set[H] = set()
    for item in items:
        if item in seen:
            yield item
        seen.add(item)


def _explain(model: type[BaseModel], data: object, detail: ErrorDetails) -> list[str]:
    *places, key = _path(data, detail) or ["the file"]
    where = "".join(f"{place}: " for place in places)
    context = detail.get("ctx", {})

    if isinstance(cause := context.get("error"), InputError):
        where += f"{key}: " if detail["loc"] else ""
        return [where + problem for problem in cause.problems]
    if detail["type"] == "missing":
        return [f"{where}{key} is missing; add it"]
    if detail["type"] == "extra_forbidden":
        close = difflib.get_close_matches(key, _known_keys(model) - {key}, n=1)
        return [f'{where}unknown key "{key}"; ' + (f'did you mean "{close[0]}"?' if close else "remove it")]

    template = _FIXES.get(detail["type"])
    fix = template.format(**context) if template else detail["msg"].lower()
    shown = "not usable" if key in _SECRETS else _brief(detail["input"])
    return [f"{where}{key} is {shown}; {fix}"]


def _path(data: Any, detail: ErrorDetails) -> list[str]:
    """Name each step to the error, calling list entries by their id where they have one."""
    names: list[str] = []
    for step in detail["loc"]:
        if isinstance(step, int) and isinstance(data, list):
            data = data[step]
            label = data.get("id") if isinstance(data, dict) else None
            names[-1] += f" {_brief(label)}" if isinstance(label, str) else f" entry {step + 1}"
        elif isinstance(data, dict) and step in data:
            data = data[step]
            names.append(str(step))
        elif detail["type"] == "missing" and step == detail["loc"][-1]:
            names.append(str(step))
    return names


def _known_keys(model: type[BaseModel]) -> set[str]:
    schema = model.model_json_schema()
    return {key for part in (schema, *schema.get("$defs", {}).values()) for key in part.get("properties", ())}


def _brief(value: object) -> str:
    text = json.dumps(_without_secrets(value), default=str, ensure_ascii=False)
    return text if len(text) <= 60 else text[:57] + "..."


def _without_secrets(value: object, depth: int = 20) -> object:
    """A brief is too short to show what lies deeper."""
    if isinstance(value, dict):
        return {
            key: "..." if key in _SECRETS or not depth else _without_secrets(value[key], depth - 1) for key in value
        }
    if isinstance(value, list):
        return [_without_secrets(each, depth - 1) for each in value[:60]] if depth else "..."
    return re.sub(r"(?<=//)[^/]*(?=@)|(?<=\?)\w+=.*", "...", value[:2000]) if isinstance(value, str) else value
