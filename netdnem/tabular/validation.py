"""Checking keys against a schema, with each fault worded for the person who typed them."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError

from feeders.errors import InputError, suggestion

Model = TypeVar("Model", bound=BaseModel)


def validated(model: type[Model], keys: object, folder: Path = Path()) -> Model:
    """The keys as a model, with paths taken relative to ``folder``."""
    try:
        return model.model_validate(keys, context={"folder": folder})
    except ValidationError as error:
        raise InputError(*(_fault(model, detail) for detail in _one_a_key(error.errors()))) from None


def _one_a_key(details: Sequence[Any]) -> list[Any]:
    """pydantic reports each alternative of a plain union apart, under a name such as ``literal['hour']``."""
    merged: dict[tuple, Any] = {}
    for detail in details:
        key = detail["loc"]
        if key and str(key[-1]).startswith(("literal[", "constrained-")):
            key = key[:-1]
        if key in merged:
            merged[key]["msg"] += ", or " + detail["msg"].removeprefix("Input should be ")
        else:
            merged[key] = {**detail, "loc": key}
    return list(merged.values())


def _fault(model: type[BaseModel], detail: Any) -> str:
    # The members of a union are tagged "<name>", which is no part of the key.
    path = [str(part) for part in detail["loc"] if not str(part).startswith("<")]
    key = ".".join(path)
    match detail["type"]:
        case "extra_forbidden":
            return f"unknown key `{key}`.{_hint(model, detail['loc'])}"
        case "missing":
            return f"the key `{key}` is missing."
        case "value_error":
            cause = str(detail["ctx"]["error"]).removesuffix(".")
            return (f"`{key}`: " if key else "") + cause + ("" if cause.endswith("?") else ".")
        case "list_type" if len(path) == 1:
            return f"`{key}` is a list: head each entry with [[{key}]], in double brackets."
        case "list_type" if path[-1] == "shares":
            return f"`{key}` must be a table such as {{ a = 0.6, b = 0.4 }}, or a list in the order of the members."
        case "model_type":
            return f"`{key}` must be a table of keys, not {detail['input']!r:.60}."
    return f"`{key}` is {detail['input']!r:.60}, but {detail['msg'].removeprefix('Input ')}."


def _hint(root: type[BaseModel], location: Sequence[str | int]) -> str:
    models = [root]
    for part in location[:-1]:
        tagged = [model for model in models if part == f"<{model.__name__}>"]
        fields = [model.model_fields[str(part)] for model in models if part in model.model_fields]
        models = tagged or [model for field in fields for model in _models_in(field.annotation)] or models
    for section, field in root.model_fields.items():
        if any(location[-1] in model.model_fields for model in _models_in(field.annotation)):
            is_list = get_origin(field.annotation) is list
            heading, key = (f"[{section}]", f"{section}.0") if is_list else (section, section)
            return f" It belongs in [{heading}]. Its full name is `{key}.{location[-1]}`."
    return suggestion(location[-1], [key for model in models for key in model.model_fields])


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
