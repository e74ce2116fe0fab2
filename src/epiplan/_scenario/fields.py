"""The kinds of value that a scenario's entries take."""

from collections.abc import Mapping
from datetime import date, datetime, time
from typing import Annotated, Any, ClassVar, TypeAlias

from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainValidator, model_validator

from epiplan._errors import InputError, suggest
from epiplan._scenario.expression import Call, Node, Number, Text, parse

# An expression, or one for each label: in a list, or in a table keyed by label.
Entry: TypeAlias = "Node | tuple[Entry, ...] | dict[str, Entry]"


def to_node(raw: object) -> Node:
    """A number, a date or an expression, as a tree."""
    if isinstance(raw, str):
        return parse(raw)
    if isinstance(raw, datetime) and raw.time() == time():
        raw = raw.date()
    if type(raw) is date:
        return Call("day", (Text(raw.isoformat()),))
    if isinstance(raw, int | float) and not isinstance(raw, bool):
        if not abs(raw) <= 1e308:
            raise InputError("the number is not finite", "Give a finite number.")
        return Number(float(raw))
    raise InputError(
        f"expected a number, a date or an expression, but found {str(raw)[:60]}",
        "Put an expression in quotes.",
    )


def to_entry(raw: object, depth: int = 0) -> Entry:
    if depth > 8:
        raise InputError("lists are nested more than 8 deep", "Nest one list for each group.")
    if isinstance(raw, list | tuple):
        return tuple(to_entry(item, depth + 1) for item in raw)
    if isinstance(raw, Mapping):
        return {str(label): to_entry(item, depth + 1) for label, item in raw.items()}
    return to_node(raw)


def _listed(raw: object) -> object:
    return [raw] if isinstance(raw, str) else raw


Expression = Annotated[Node, PlainValidator(to_node, json_schema_input_type=float | str)]
Values = Annotated[
    Any,  # an Entry; pydantic cannot follow the recursive alias
    PlainValidator(
        lambda raw: to_entry(raw), json_schema_input_type=float | str | list[Any] | dict[str, Any]
    ),
]
Names = Annotated[tuple[str, ...], BeforeValidator(_listed, json_schema_input_type=str | list[str])]


class Table(BaseModel):
    """A table of the file. Keys that it does not know are refused, with the nearest that it does."""

    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True, defer_build=True)

    # The key that a bare value stands for: `gamma = 0.2` is `gamma = { value = 0.2 }`.
    bare: ClassVar[str | None] = None

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, raw: Any) -> Any:
        if not isinstance(raw, Mapping):
            return {cls.bare: raw} if cls.bare else raw
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in raw:
            if key not in known:
                # The key travels as the place, so that the loader can find its line.
                raise InputError(f"'{key}' is not known here", suggest(str(key), known), str(key))
        return raw
