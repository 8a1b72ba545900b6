"""The base class of all settings, which validates them and describes them for flags and controls."""

from dataclasses import dataclass
from difflib import get_close_matches
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails


def _as_list(value: object) -> object:
    return [value] if isinstance(value, int | float) else value


# Lists of numbers. One number will do for a list of one.
Widths = Annotated[tuple[Annotated[float, Field(ge=0)], ...], BeforeValidator(_as_list), Field(min_length=1)]
Sizes = Annotated[tuple[Annotated[float, Field(gt=0)], ...], BeforeValidator(_as_list), Field(min_length=1)]
Shifts = Annotated[tuple[Annotated[float, Field(ge=-100, le=100)], ...], BeforeValidator(_as_list), Field(min_length=1)]
Indices = Annotated[tuple[Annotated[int, Field(ge=0)], ...], BeforeValidator(_as_list), Field(min_length=1)]


def when_empty(words: str) -> dict[str, Any]:
    """Return a field's `json_schema_extra` that says what an empty setting means, where that is not "automatic"."""
    return {"when_empty": words}


@dataclass(frozen=True)
class Setting:
    """Describes one setting, for making its command-line flag or its control in the widget."""

    name: str
    title: str
    description: str
    default: Any
    choices: tuple[str, ...]
    is_optional: bool
    is_switch: bool
    is_list: bool
    when_empty: str


class StrictModel(BaseModel):
    """Serves as the base of all settings. It is immutable, and rejects unknown names, NaN and infinity."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, ser_json_inf_nan="constants")

    @classmethod
    def checked(cls, values: dict[str, Any]) -> Self:
        """Return the validated settings, or raise a ValueError that names each bad setting in plain words."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            messages: dict[tuple[int | str, ...], str] = {}
            for details in error.errors():
                messages.setdefault(details["loc"][:1], cls._message(details))
            raise ValueError(" ".join(messages.values())) from None

    @classmethod
    def _message(cls, details: ErrorDetails) -> str:
        reason = details["msg"].removeprefix("Value error, ")
        if not details["loc"]:
            return reason
        name = str(details["loc"][0])
        if name not in cls.model_fields:
            near = get_close_matches(name, cls.model_fields, 1)
            remedy = f"Did you mean {near[0]!r}?" if near else f"The settings are: {', '.join(cls.model_fields)}."
            return f"Unknown setting {name!r}. {remedy}"
        return f"{name} ({cls.model_fields[name].title}) is {details['input']!r}: {reason.replace('Input', 'it')}."

    @classmethod
    def setting(cls, name: str) -> Setting:
        """Describe the field of this name."""
        field = cls.model_fields[name]
        parts = _parts(field.annotation)
        literals = [get_args(part) for part in parts if get_origin(part) is Literal]
        is_optional = field.default is None
        extra = field.json_schema_extra if isinstance(field.json_schema_extra, dict) else {}
        return Setting(
            name=name,
            title=field.title or name,
            description=field.description or "",
            default=field.default,
            choices=literals[0] if literals else (),
            is_optional=is_optional,
            is_switch=bool in parts,
            is_list=Ellipsis in parts,
            when_empty=str(extra.get("when_empty", "automatic" if is_optional else "")),
        )


def _parts(annotation: object) -> list[object]:
    """Return a type annotation and all the types nested in it."""
    return [annotation, *(part for argument in get_args(annotation) for part in _parts(argument))]
