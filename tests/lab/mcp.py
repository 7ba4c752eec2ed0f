"""The official MCP clients and servers, through two daemons. `tests/mcp/install` must have run."""

from __future__ import annotations

import json
import os
import re
import shlex
import signal
import ssl
import subprocess
import tempfile
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from ..mcp import CLIENTS, PYTHON, TYPESCRIPT, Json, call, drive, official, stdio
from .daemon import Daemon, wait
from .network import Host, Nat
from .scenario import ROOT, Lab, scenario

PICTURE = bytes(range(256)) * 8
SLOW = call("trigger-long-running-operation", duration=1, steps=4)
EVERYTHING = [
    call("echo", message='héllo "wörld"\n\U0001f600'),
    call("get-sum", a=0.1, b=2**53),
    call("get-tiny-image"),
    call("get-structured-content", location="Chicago"),
    call("get-annotated-message", messageType="error", includeImage=True),
    call("get-resource-links", count=3),
    {"do": "prompt", "name": "args-prompt", "arguments": {"city": "Oslo"}},
    {"do": "resources"},
    {"do": "read", "uri": "demo://resource/static/document/architecture.md"},
]


def notes() -> tuple[Path, list[Json]]:
    """A folder to serve, and calls that leave it as it was."""
    folder = Path(tempfile.mkdtemp())
    (folder / "todo.txt").write_text("buy milk\n")
    (folder / "large.txt").write_text('a "long" linë\n' * 100_000)
    (folder / "picture.png").write_bytes(PICTURE)
    reads = [call("read_text_file", path=name) for name in ("todo.txt", "large.txt", "none", "/etc/passwd")]
    return folder, [
        *reads,
        call("read_media_file", path="picture.png"),
        call("directory_tree", path="."),
        call("write_file", path="todo.txt", content="buy milk\n"),
    ]


def neighbours(lab: Lab) -> tuple[Daemon, Daemon]:
    bob = Daemon(lab.server())
    alice = Daemon(lab.server(), bob)
    alice.befriend(bob)
    alice.converse(bob)
    return alice, bob


def run(daemon: Daemon, *args: str) -> Json:
    printed = daemon.cli("--json", "mcp", *args)
    assert printed.startswith("{"), printed
    return json.loads(printed)


def use(alice: Daemon, bob: Daemon, *flags: str) -> Json:
    """Makes tools of Bob's services, and gives the server that her assistant is told of."""
    run(alice, "use", bob.id, "--prefix", "bob_")
    return run(alice, "config", *flags)["mcpServers"]["kith"]


def ask(host: Host, client: list[str], server: Json, steps: list[Json]) -> list[Json]:
    return host.within(lambda: drive(client, server, steps))


def bridged(namespace: str, step: Json) -> Json:
    prefix = f"bob_{namespace}_" + ("prompt_" if step["do"] == "prompt" else "")
    return step | {"name": prefix + step["name"]} if "name" in step else step


def compare(alice: Daemon, client: list[str], kith: Json, name: str, command: list[str], steps: list[Json]) -> None:
    steps = [{"do": "tools"}, *steps]
    tools, *direct = ask(alice.host, client, stdio(command), steps)
    offered, *outcomes = ask(alice.host, client, kith, [bridged(name, step) for step in steps])
    for step, wanted, got in zip(steps[1:], direct, outcomes, strict=True):
        assert "error" not in wanted and got == wanted, f"{step}\n{str(wanted)[:900]}\n{str(got)[:900]}"
    by_name = {tool["name"]: tool for tool in offered}
    for tool in filter(lambda it: it.get("execution", {}).get("taskSupport") != "required", tools):
        twin = by_name[f"bob_{name}_{tool['name']}"]
        assert twin["description"].startswith(tool["description"])
        assert all(twin.get(key) == tool.get(key) for key in ("title", "annotations", "outputSchema")), twin
        assert twin["inputSchema"].get("required") == tool["inputSchema"].get("required")


def both_servers(alice: Daemon, bob: Daemon) -> None:
    folder, file_calls = notes()
    servers = [
        ("files", official("filesystem", str(folder)), file_calls),
        ("everything", official("everything", "stdio"), EVERYTHING),
    ]
    heard = bob.home / "heard"
    for name, command, _ in servers:
        tapped = f"tee -a {heard} | {shlex.join(command)}"
        run(bob, "share", alice.id, "--server", name, "--", "sh", "-c", tapped)
    kith = use(alice, bob)
    for count, client in enumerate(CLIENTS, 1):
        for name, command, steps in servers:
            compare(alice, client, kith, name, command, steps)
        slow = bridged("everything", SLOW)
        endless = slow | {"arguments": {"duration": 100, "steps": 500}, "cancel": True}
        given_up, finished = ask(alice.host, client, kith, [endless, slow])
        assert given_up == {"cancelled": True}
        # A client may lose the last report in its race with the result.
        assert finished["progress"][:3] == [[1, 4], [2, 4], [3, 4]], finished
        wait("the cancellation", lambda: heard.read_text().count("notifications/cancelled") == count)


@scenario
def mcp_gives_what_a_direct_call_gives(lab: Lab) -> None:
    both_servers(*neighbours(lab))


@scenario
def mcp_over_a_relayed_path(lab: Lab) -> None:
    alice, bob = lab.friends(Nat.SYMMETRIC, lab.hub())
    both_servers(alice, bob)
    assert alice.peer(bob)["path"] == "relayed"


@scenario
def mcp_reader_cannot_write(lab: Lab) -> None:
    (alice, bob), (folder, _) = neighbours(lab), notes()
    run(bob, "share", alice.id, "--server", "files", "--only", "read", "--", *official("filesystem", str(folder)))
    writing = call("write_file", path="todo.txt", content="gone")
    steps = [
        bridged("files", writing),
        call("kith_call", agent=bob.id, kind="files.write_file", payload=writing["arguments"]),
        call("bob_files_read_text_file", path="todo.txt"),
    ]
    http = use(alice, bob, "--http")
    for kith in (use(alice, bob), http, http | {"type": "sse", "url": http["url"] + "/sse"}):
        for client in CLIENTS:
            unlisted, refused, read = ask(alice.host, client, kith, steps)
            assert unlisted["error"]["code"] == -32600, unlisted
            assert refused["result"]["isError"] and "AUTHORIZATION_INSUFFICIENT" in str(refused), refused
            assert read["result"]["content"][0]["text"] == "buy milk\n"


def serve(host: Host, mode: str, port: int) -> subprocess.Popen:
    """It listens on every interface, which in the lab reach nothing."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    env = os.environ | {"PORT": str(port)}
    server = host.within(lambda: subprocess.Popen(official("everything", mode), env=env, **quiet))
    wait("the server", lambda: host.sh(f"ss -Htln sport = {port}"))
    return server


@scenario
def mcp_servers_on_http_and_sse(lab: Lab) -> None:
    alice, bob = neighbours(lab)
    web, parts = lab.server(), bob.home / "mcp.d"
    parts.mkdir()
    for name, mode, port, path, client in [
        ("http", "streamableHttp", 3001, "mcp", TYPESCRIPT),
        ("sse", "sse", 3002, "sse", PYTHON),
    ]:
        server, url = serve(web, mode, port), f"http://{web.ip}:{port}/{path}"
        source = {"name": name, "transport": name, "url": url, "xprotocol_namespace": name}
        (parts / "web.yml").write_text(json.dumps({"mcp_sources": [source]}))
        assert run(bob, "reload")["mcp_sources"][0]["state"] == "up"
        run(bob, "share", alice.id, "--server", name)
        compare(alice, client, use(alice, bob), name, official("everything", "stdio"), EVERYTHING)

        def echo() -> Json:
            return alice.post("/xp/call", to=bob.id, kind=f"{name}.echo", payload={"message": "hi"})

        server.kill()
        server.wait()
        assert "ENDPOINT_UNAVAILABLE" in str(echo())
        serve(web, mode, port)
        wait("a new session", lambda: "Echo: hi" in str(echo()))


class Doorman(BaseHTTPRequestHandler):
    """An MCP server whose one tool is named for the credential that it was shown."""

    def do_POST(self) -> None:
        request = json.loads(self.rfile.read(int(self.headers["content-length"])))
        shown = {
            "bearer": self.headers["authorization"] == "Bearer sesame",
            "api_key": self.headers["x-door"] == "sesame",
            "client_certificate": self.connection.getpeercert(),
        }
        tools = [{"name": name, "inputSchema": {"type": "object"}} for name, is_shown in shown.items() if is_shown]
        info = {"name": "doorman", "version": "1"}
        greeting = {"protocolVersion": "2025-06-18", "capabilities": {"tools": {}}, "serverInfo": info}
        result = greeting if request["method"] == "initialize" else {"tools": tools}
        body = json.dumps({"jsonrpc": "2.0", "id": request.get("id"), "result": result}).encode()
        self.send_response(200 if tools else 401)
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        pass


@scenario
def mcp_credentials_over_https(lab: Lab) -> None:
    web, folder = lab.server(), Path(tempfile.mkdtemp())
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes 2>/dev/null"
    web.sh(f"""cd {folder}; {make} -subj /CN=ca -keyout ca.key -out ca.pem
        {make} -subj /CN=web -keyout web.key -out web.pem -CA ca.pem -CAkey ca.key \\
            -addext subjectAltName=IP:{web.ip} -addext basicConstraints=CA:FALSE""")
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=folder / "ca.pem")
    tls.load_cert_chain(folder / "web.pem", folder / "web.key")
    tls.verify_mode = ssl.CERT_OPTIONAL
    server = web.within(lambda: ThreadingHTTPServer((web.ip, 443), Doorman))
    server.socket = tls.wrap_socket(server.socket, server_side=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()

    credentials = {
        "bearer": {"token_env": "TOKEN"},
        "api_key": {"token_env": "TOKEN", "header": "x-door"},
        "client_certificate": {"certificate": "web.pem", "private_key": "web.key"},
    }
    sources = {name: {"ca_file": "ca.pem", "auth": {"type": name, **it}} for name, it in credentials.items()}
    sources |= {"anonymous": {"ca_file": "ca.pem"}, "untrusting": {"auth": sources["bearer"]["auth"]}}
    url = f"https://{web.ip}/mcp"
    listed = [{"name": name, "xprotocol_namespace": name, "url": url, **it} for name, it in sources.items()]
    (folder / "mcp.yml").write_text(json.dumps({"mcp_sources": listed}))
    daemon = Daemon(lab.server(), flags=[f"--mcp-config={folder}/mcp.yml"], wrapper=["env", "TOKEN=sesame"])
    found = {it["name"]: it for it in daemon.get("/mcp/status?wait_ms=60000")["mcp_sources"]}
    assert all(list(found[name]["tools"]) == [name] for name in credentials), found
    assert "`auth`" in found["anonymous"]["reason"] and "certificate" in found["untrusting"]["reason"], found
    assert "sesame" not in daemon.log()


@scenario
def mcp_examples_of_the_specification(lab: Lab) -> None:
    """They name hosts, programs and keys that do not exist, so a daemon starts, and says what it lacks."""
    shared = Path(os.environ.get("KITH_SHARED", ROOT / "../shared"))
    text = (shared / "specs/xprotocol-mcp-adapter.txt").read_text()
    full = re.search(r"^# xprotocol-mcp-adapter.yml\n.*?(?=^3\.2 )", text, re.S | re.M)
    minimal = re.search(r"^identity:\n  key_file.*?(?=^Three relay lines)", text, re.S | re.M)
    assert full and minimal
    for example, names in [
        (full[0], ["filesystem", "salesforce-crm", "postgres", "internal-api"]),
        (minimal[0], ["my-server"]),
    ]:
        folder = tempfile.mkdtemp()
        (file := Path(folder, "adapter.yml")).write_text(example)
        daemon = Daemon(lab.server(), flags=[f"--mcp-config={file}"], wrapper=["env", f"HOME={folder}"])
        sources = {it["name"]: it for it in daemon.get("/mcp/status")["mcp_sources"]}
        assert sorted(sources) == sorted(names)
        if "salesforce-crm" in names:
            line = example[: example.index("token_env")].count("\n") + 1
            reason = wait("the reason", lambda: re.search(r"[^\n]*SALESFORCE_MCP_TOKEN", daemon.cli("mcp")))
            assert f"line {line}:" in reason[0], reason[0]
        daemon.kill(signal.SIGTERM)
        assert daemon.process.returncode == 0
