"""A value of a scenario file that names a model, and may give its settings."""

from collections.abc import Callable, Sequence
from dataclasses import MISSING, asdict, fields
from typing import Any

from aloha_env.channels.specs import checked_keys
from aloha_env.errors import AlohaError, choose, errors_in


def model_from_spec(key: str, spec: object, models: Sequence[Any], pick: Callable[..., str] = choose) -> Any:
    """One of the dataclasses in `models`, from its name, or from a table that holds `model` and its fields."""
    if isinstance(spec, tuple(models)):
        return spec
    table = spec if isinstance(spec, dict) else {"model": spec}
    names = {model.name: model for model in models}
    named = [value for inner, value in table.items() if str(inner).lower() == "model"]
    if not named:
        raise AlohaError(f"{key} needs the key 'model', one of: {', '.join(names)}.")
    model = names[pick(f"{key} model", named[0], names)]
    required = [field.name for field in fields(model) if field.default is MISSING]
    with errors_in(f"{model.name} {key}"):
        values = checked_keys(table, ["model", *required], [field.name for field in fields(model)])
        del values["model"]
        return model(**values)


def model_to_spec(model: Any) -> str | dict[str, Any]:
    values = {key: list(value) if isinstance(value, tuple) else value for key, value in asdict(model).items()}
    return {"model": model.name, **values} if values else model.name
