#!/usr/bin/env python3
"""A service in Python's standard library, beside a running daemon: `words.py HOME`."""

import json
import re
import sys
import time
from collections import Counter
from http.client import HTTPConnection, HTTPException
from pathlib import Path

HOME = Path(sys.argv[1])
CONTRACT = {
    "kind": "acme.words.count",
    "description": "Counts the words of a text, and gives the commonest",
    "payload": {
        "type": "object",
        "required": ["text"],
        "properties": {"text": {"type": "string"}, "top": {"type": "integer", "minimum": 1}},
    },
}


def api(method: str, path: str, body: dict) -> dict:
    connection = HTTPConnection((HOME / "api.port").read_text().strip())
    token = (HOME / "api-token").read_text().strip()
    connection.request(method, path, json.dumps(body), {"Authorization": f"Bearer {token}"})
    return json.load(connection.getresponse())


def answer(call: dict) -> dict:
    """The daemon has checked the caller's grant, and that the payload fits the contract."""
    words = re.findall(r"\w+", call["payload"]["text"].lower())
    if not words:
        return {"error": {"code": "FIELD_OUT_OF_RANGE", "message": "it has no words", "details": {"field": "text"}}}
    api("POST", f"/xp/calls/{call['id']}/progress", {"progress": 0.5})
    top = Counter(words).most_common(int(call["payload"].get("top", 3)))
    return {"payload": {"words": len(words), "top": dict(top)}}


registered = api("PUT", "/xp/services/words", {"contracts": [CONTRACT]})
if not registered["ok"]:
    sys.exit(registered["error"])
while True:
    try:
        for call in api("POST", "/xp/services/words/take", {})["calls"]:
            api("POST", f"/xp/calls/{call['id']}/answer", answer(call))
    except (OSError, HTTPException, KeyError):
        time.sleep(1)  # The daemon is away. It keeps the contract, so there is only waiting to do.
