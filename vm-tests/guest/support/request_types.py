"""Sends the gateway one request for each thing that the SDKs' request types can hold.

Prints `API VERDICT NAME` for each: a field of the request, a typed object in the place that it has,
or a field that could name a tool, a model, a URL or something stored.
"""

import collections.abc
import http.client
import json
import os
import re
import typing
from urllib.parse import urlsplit

import typing_extensions
from anthropic.types.beta.message_create_params import MessageCreateParamsBase
from google.genai import types as gemini
from openai.types.beta.response_create_params import ResponseCreateParamsBase
from openai.types.chat.completion_create_params import CompletionCreateParamsBase

TELLING = re.compile(r"(url|uri|model|tool|server|file_id|execution|container|data)s?$")
VERDICTS = {"provider_tools": "provider", "cannot be bounded": "unbounded", "E_CAP_MISSING": "model"}


class GeminiRequest(typing.TypedDict, total=False):
    """The SDK takes this apart as arguments."""

    contents: list[gemini.ContentDict]
    tools: list[gemini.ToolDict]
    tool_config: gemini.ToolConfigDict
    generation_config: gemini.GenerationConfigDict
    cached_content: str


def forms(hint, wrap=lambda value: value):
    """Each plain type that a hint allows, with what puts a value of it in the hint's place."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (list, collections.abc.Iterable, collections.abc.Sequence):
        yield from forms(arguments[0], lambda value: wrap([value]))
    elif origin in (None, typing.Literal, dict):
        if hasattr(hint, "__value__"):
            yield from forms(hint.__value__, wrap)
        elif hint is not type(None):
            yield hint, wrap
    elif "SequenceNotStr" in str(origin):
        yield from forms(list[arguments[0]], wrap)
    else:
        for argument in arguments[:1] if origin is typing.Annotated else arguments:
            yield from forms(argument, wrap)


def fields(hint):
    """Of a request's object. Replies, which can be sent back, repeat those."""
    if not typing_extensions.is_typeddict(hint):
        return {}, set()
    hints = typing_extensions.get_type_hints(hint, include_extras=True)
    return hints, {key for key, it in hints.items() if typing.get_origin(it) is typing_extensions.Required}


def samples(hint, key):
    for form, wrap in forms(hint):
        if typing.get_origin(form) is typing.Literal:
            yield from map(wrap, typing.get_args(form))
        elif typing_extensions.is_typeddict(form):
            yield wrap(smallest(form))
        elif key.endswith(("url", "uri")):
            yield wrap("https://far.test/x")
        else:
            yield wrap({int: 2000, float: 1, bool: True}.get(form, {} if typing.get_origin(form) else "x"))


def smallest(hint):
    hints, required = fields(hint)
    return {key: next(samples(hints[key], key)) for key in hints if key in required or key == "type"}


def cases(hint, place, put, above):
    """Names and requests for an object and all below it. `put` makes a request around it."""
    hints, _ = fields(hint)
    if not hints or hint in above:
        return
    base = smallest(hint)
    for kind in samples(hints["type"], "type") if "type" in hints else ():
        if isinstance(kind, str):
            yield f"{place}:{kind}", put({**base, "type": kind})
    owner = base["type"] if isinstance(base.get("type"), str) else place
    for key, inner in hints.items():
        if not above or hint is gemini.ToolDict or hint is gemini.PartDict or TELLING.search(key):
            values = list(samples(inner, key))
            for value in values if key == "execution" else values[:1]:
                choice = f"={value}" if key == "execution" else ""
                yield f"{owner}.{key}{choice}", put({**base, key: value})
        for form, wrap in forms(inner):
            yield from cases(form, key, lambda value: put({**base, key: wrap(value)}), [*above, hint])


def classify(api, url, root):
    target, seen = urlsplit(url), set()
    connection = http.client.HTTPConnection(target.netloc)
    for name, request in cases(root, "", lambda value: value, []):
        # Once for each field of the request that it can stand in.
        if (name, *request) in seen or name == ".model":
            continue
        seen.add((name, *request))
        connection.request("POST", target.path, json.dumps({**request, "model": "good-1"}))
        response = connection.getresponse()
        text = response.read().decode()
        reasons = [verdict for words, verdict in VERDICTS.items() if words in text]
        print(api, "passes" if response.status == 200 else (reasons + [text])[0], name)


OPENAI = os.environ["OPENAI_BASE_URL"]
classify("messages", os.environ["ANTHROPIC_BASE_URL"] + "/v1/messages", MessageCreateParamsBase)
classify("chat", OPENAI + "/chat/completions", CompletionCreateParamsBase)
classify("responses", OPENAI + "/responses", ResponseCreateParamsBase)
classify("gemini", os.environ["GOOGLE_GEMINI_BASE_URL"] + "/v1beta/models/good-1:generateContent", GeminiRequest)
