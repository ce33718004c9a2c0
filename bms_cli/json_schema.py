"""JSON Schemas of the TOML documents, for editors."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from bms_core.cell.store import builtin_cells
from bms_core.estimator.config import DEFAULT_CELL, Config
from bms_core.plant.description import Simulation
from bms_core.support.documents import Section


class _ForToml(GenerateJsonSchema):
    """TOML has no null: an optional key is left out."""

    def nullable_schema(self, schema: core_schema.NullableSchema) -> JsonSchemaValue:
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        described = super().default_schema(schema)
        default = described.get("default")
        if default is None or isinstance(default, dict) or _is_list_of_tables(default):
            described.pop("default", None)
        return described

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def _is_list_of_tables(value: object) -> bool:
    return isinstance(value, list) and any(isinstance(item, dict) for item in value)


def json_schema(document: type[Section]) -> dict[str, Any]:
    """The schema of the file, which differs a little from that of the loaded document."""
    schema = document.model_json_schema(schema_generator=_ForToml)
    keys, required = schema["properties"], ["format_version", *schema.get("required", [])]
    if document in (Config, Simulation):
        named = {"type": "string", "examples": builtin_cells()}
        keys["cell"] = {
            "description": "A built-in cell's name, the path of a cell file, or the cell itself.",
            "default": DEFAULT_CELL,
            "anyOf": [named, keys["cell"]],
        }
        required.remove("cell")
    if document is Config:
        keys["tuning"] = {"$ref": "#/$defs/Tuning"}
    return {"$schema": _ForToml.schema_dialect} | schema | {"required": required}
