"""Checks each line of a file against OCSF's published schema, and prints how many there were."""

import functools
import json
import sys

from jsonschema import Draft202012Validator
from ocsf_json_schema import OcsfJsonSchemaEmbedded, get_ocsf_schema

published = functools.cache(get_ocsf_schema)


@functools.cache
def judge(version: str, class_uid: int, profiles: tuple[str, ...]) -> tuple[dict, Draft202012Validator]:
    schemas = OcsfJsonSchemaEmbedded(published(version))
    name = schemas.lookup_class_name_from_uid(class_uid)
    return published(version)["classes"][name], Draft202012Validator(schemas.get_class_schema(name, list(profiles)))


def check(event: dict) -> None:
    about = event["metadata"]
    definition, validator = judge(about["version"], event["class_uid"], tuple(about["profiles"]))
    for error in validator.iter_errors(event):
        sys.exit(f"{error.json_path}: {error.message:.300} in {json.dumps(event):.3000}")
    # JSON Schema cannot say that these agree.
    assert event["type_uid"] == event["class_uid"] * 100 + event["activity_id"], event
    captions = {"activity_name": "activity_id", "class_name": "class_uid", "category_name": "category_uid"}
    captions |= {name: f"{name}_id" for name in ["severity", "action", "disposition"] if name in event}
    for name, number in captions.items():
        caption = definition["attributes"][number]["enum"][str(event[number])]["caption"]
        assert caption in (event[name], "Other"), (caption, event)


with open(sys.argv[1], encoding="utf-8") as lines:
    print(len([check(json.loads(line)) for line in lines]))
