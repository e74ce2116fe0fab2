"""Write docs/scenario.schema.json, the JSON Schema for editors, from the tables that check a scenario."""

import json
from pathlib import Path

from pydantic.json_schema import GenerateJsonSchema

from epiplan._scenario.expression import Number
from epiplan._scenario.schema import Spec

FILE = Path(__file__).parents[1] / "docs/scenario.schema.json"


class ForToml(GenerateJsonSchema):
    """TOML has no null, and a table may have a short form."""

    def model_schema(self, schema):
        table = super().model_schema(schema)
        del table["title"]
        if bare := schema["cls"].bare:
            short = {"anyOf": table["properties"][bare]["anyOf"], "not": {"type": "object"}}
            return {"anyOf": [table, short]}
        return table

    def nullable_schema(self, schema):
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema):
        found, default = self.generate_inner(schema["schema"]), schema.get("default")
        default = default.value if isinstance(default, Number) else default
        return (
            found | {"default": default}
            if isinstance(default, int | float | str) and default != ""
            else found
        )

    def field_title_should_be_set(self, schema):
        return False


def schema():
    found = Spec.model_json_schema(schema_generator=ForToml, ref_template="#/definitions/{model}")
    definitions = found.pop("$defs")
    # Draft 7 is the latest that editors' TOML plug-ins all know.
    return {"$schema": "http://json-schema.org/draft-07/schema#", **found, "definitions": definitions}


if __name__ == "__main__":
    FILE.write_text(json.dumps(schema(), indent=1, ensure_ascii=False) + "\n", "utf-8", newline="\n")
