"""Drives the official Python client. `__init__.py` describes its input and its output."""

import json
import sys
from contextlib import AsyncExitStack
from typing import Any

import anyio
import httpx2
from mcp import Client, MCPError, StdioServerParameters
from mcp.client.sse import sse_client
from mcp.client.streamable_http import streamable_http_client

Json = Any


def plain(model: Any) -> Json:
    """Without the fields that belong to a version of the protocol, and not to the result."""
    fields = model.model_dump(mode="json", by_alias=True, exclude_none=True)
    return {key: it for key, it in fields.items() if key not in ("resultType", "ttlMs", "cacheScope")}


async def call(client: Client, step: Json) -> Json:
    reports = []

    async def report(progress: float, total: float | None, _message: str | None) -> None:
        reports.append([progress, total])
        if step.get("cancel"):
            scope.cancel()

    with anyio.CancelScope() as scope:
        result = await client.call_tool(step["name"], step["arguments"], progress_callback=report)
        return {"result": plain(result), "progress": reports}
    return {"cancelled": True}


async def take(client: Client, step: Json) -> Json:
    try:
        match step["do"]:
            case "call":
                return await call(client, step)
            case "tools":
                return [plain(it) for it in (await client.list_tools()).tools]
            case "prompt":
                return plain(await client.get_prompt(step["name"], step["arguments"]))
            case "resources":
                return [plain(it) for it in (await client.list_resources()).resources]
            case "read":
                return plain(await client.read_resource(step["uri"]))
    except MCPError as error:
        return {"error": {"code": error.code, "message": error.message}}
    raise ValueError(step)


async def main(server: Json, steps: list[Json]) -> None:
    async with AsyncExitStack() as stack:
        match server.get("type"):
            case "http":
                web = await stack.enter_async_context(httpx2.AsyncClient(headers=server["headers"], timeout=60))
                transport = streamable_http_client(server["url"], http_client=web)
            case "sse":
                transport = sse_client(server["url"], headers=server["headers"])
            case _:
                transport = StdioServerParameters(**{key: server.get(key) for key in ("command", "args", "env", "cwd")})
        client = await stack.enter_async_context(Client(transport))
        print(json.dumps([await take(client, step) for step in steps]))


request = json.load(sys.stdin)
anyio.run(main, request["server"], request["steps"])
