"""Uses each command, socket method and metric once, and prints what a program could rely on.

A line is a step's name, a tab, and its facts: `exits=0`, `.field:type`, `.field="word"` where programs
compare the value, or a bare `.field` if it was null. A release keeps these lines as interface.txt, and
later builds must show them too. So add steps here, but change none that a release has.
"""

import json
import re
import socket
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from driver import Result, Run, attempt, beadle, enter, eventually, rows, start_broker, write

METRICS_PORT = 9465
MODEL_PORT = 9466
NOBODY = 65534
# Fields whose values programs compare.
WORDS = {"action", "code", "jsonrpc", "op", "reason", "schema", "state", "type", "verdict"}
TYPES = {bool: "boolean", int: "number", float: "number", str: "string", list: "array", dict: "object"}
CALL = {"server": "echo", "tool": "say", "arguments": {"text": "hello"}}
POLICY = {
    "fs": {
        "read": ["${CWD}/open/**", {"pattern": "${CWD}/asked", "approve": True}],
        "write": ["${CWD}/open/**"],
        "deny": ["${CWD}/open/denied"],
    },
    "tools": {"allow": ["echo/say"], "servers": {"echo": {"command": ["probe", "mcp"], "policy": "empty.json"}}},
    "net": {"connect": [f"ip:127.0.0.1:{METRICS_PORT}"]},
    "infer": {
        "models": ["small"],
        "providers": {"anthropic": {"url": f"http://127.0.0.1:{MODEL_PORT}", "secret": "provider"}},
    },
    "budgets": {"tool_calls": 10, "heap_objects": 10},
}


def facts(value: Any, path: str = "", depth: int = 99) -> Iterator[str]:
    if isinstance(value, dict) and value and depth:
        for key, member in value.items():
            yield from facts(member, f"{path}.{key}", depth - 1)
    elif isinstance(value, list) and value and depth:
        for item in value:
            yield from facts(item, f"{path}[]", depth - 1)
    elif path.rpartition(".")[2] in WORDS and isinstance(value, str | int):
        yield f"{path}={json.dumps(value)}"
    else:
        yield path if value is None else f"{path}:{TYPES[type(value)]}"


class Tour:
    def __init__(self) -> None:
        self.steps: dict[str, set[str]] = {}

    def note(self, step: str, *found: str) -> None:
        self.steps.setdefault(step, set()).update(found)

    def command(self, line: str, *values: str, stdin: str = "", user: int | None = None) -> Result:
        """Runs `line`, with each `_` in it replaced by the next of `values`."""
        rest = iter(values)
        result = attempt(*(next(rest) if word == "_" else word for word in line.split()), stdin=stdin, user=user)
        self.note(line, f"exits={result.returncode}")
        return result

    def listing(self, line: str, *values: str, stdin: str = "", user: int | None = None) -> list[Any]:
        """The same for a command that prints JSON Lines."""
        found = rows(self.command(line, *values, stdin=stdin, user=user).stdout)
        self.note(line, *(fact for row in found for fact in facts(row)))
        return found

    def reply(self, step: str, reply: Any) -> Any:
        self.note(step, *facts(reply))
        return reply.get("result")

    def call(self, run: Run, method: str, params: object, case: str = "") -> Any:
        return self.reply(f"socket {method} {case}".strip(), run.call(method, params))


def policies(tour: Tour) -> None:
    tour.command("policy init")
    tour.command("policy init beadle.json")
    tour.command("policy schema")
    tour.listing("policy check policy.json --json")
    tour.command("policy check missing.json")
    tour.listing("policy explain policy.json fs.read open/file --json")
    tour.listing("policy explain policy.json fs.read open/denied --json")
    tour.command("policy explain missing.json fs.read file")
    tour.command("completions bash")
    tour.command("no-such-command")
    # As root it would load every hook, which is slow and prints the same fields.
    tour.listing("doctor --json", user=NOBODY)


def secrets(tour: Tour) -> None:
    tour.command("secret set token", stdin="value")
    tour.command("secret set provider", stdin="not-a-real-key")
    tour.listing("secret list --json")
    tour.command("secret remove token")


def exit_statuses(tour: Tour) -> None:
    write("brief.json", {"budgets": {"wall_time_ms": 1}})
    tour.command("run --policy empty.json -- sh -c _", "exit 7")
    # The killed run, later, has a status only if its launcher is quick to report.
    tour.listing("status last --json")
    tour.command("run --policy empty.json -- sh -ec _", "kill -TERM $$")
    tour.command("run --policy brief.json -- sleep 100")
    tour.command("run --policy missing.json -- true")
    tour.command("run --no-such-flag -- true")
    tour.command("run --policy empty.json -- /etc/passwd")
    tour.command("run --policy empty.json -- no-such-program")
    tour.command("learn --output learned.json -- true")


def run_socket(tour: Tour, run: Run) -> None:
    tokens = tour.call(run, "cap.list", {})
    readable = next(one for one in tokens if one["resource"].endswith("/open/**") and "fs.read" in one["methods"])
    narrower = {"pattern": "${CWD}/open/file", "methods": ["fs.read"], "ttl_ms": 600_000, "rate_limit": 5}
    tour.call(run, "cap.delegate", {"capability": readable["id"], "rate_window_ms": 1000, **narrower})
    tour.call(run, "budget.status", {})
    for mode in ["read", "write", "append", "read-write"]:
        tour.call(run, "fs.open", {"path": "open/file", "mode": mode}, mode)
    tour.call(run, "fs.open", {"path": "open/denied"}, "denied")
    tour.call(run, "last_denial", {})
    made = {"id": tour.call(run, "heap.alloc", {"value": "one"})["id"]}
    version = tour.call(run, "heap.read", made)["version"]
    tour.call(run, "heap.write", {**made, "value": "two", "version": version})
    tour.call(run, "heap.write", {**made, "value": "three", "version": version}, "stale")
    tour.call(run, "heap.delete", made)
    tour.call(run, "heap.read", made, "deleted")
    tour.call(run, "tool.call", CALL)
    redemption = CALL | tour.call(run, "tool.authorize", CALL | {"request_id": "first"})
    tour.call(run, "nonce.redeem", redemption)
    tour.call(run, "nonce.redeem", redemption, "again")
    tour.call(run, "mcp.open", {"server": "echo"})
    tour.call(run, "heap.read", {}, "malformed")
    tour.call(run, "no.such.method", {})


def live_run(tour: Tour, run: Run) -> None:
    tour.listing("ps --json")
    subject = {"subject_id": tour.listing("status tour --json")[0]["subject_id"]}
    tour.listing("call nonce.redeem -", stdin=json.dumps(CALL | subject | run.call("tool.authorize", CALL)["result"]))
    granted = tour.listing("cap grant tour fs.read ${CWD}/open/file --ttl-ms 600000 --rate-limit 5 --json")
    tour.listing("cap list tour --json")
    tour.listing("cap revoke _ --json", granted[0]["id"])
    for answer, outcome in [("approve", "ok"), ("reject", "EACCES")]:
        run.tell("read asked")
        waiting = eventually("a request waited", lambda: tour.listing("approvals --json"))
        tour.command(f"{answer} _", waiting[0]["id"])
        assert run.hear() == outcome
    run.expect("rename open/file open/moved", "ok")
    run.expect("read policy.json", "EACCES")
    tour.listing("why tour --json")
    tour.listing("key rotate")
    tour.note("key", f"digits={len(tour.command('key').stdout.strip())}")


def answer_as_a_model(listener: socket.socket) -> None:
    body = json.dumps({"type": "message", "content": [], "usage": {"input_tokens": 3, "output_tokens": 5}})
    head = f"HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: {len(body)}\r\n\r\n"
    with listener, listener.accept()[0] as connection:
        request = b""
        while not request.endswith(b"}") and (more := connection.recv(4096)):
            request += more
        connection.sendall((head + body).encode())


def network_and_model(run: Run) -> None:
    """Only for the rows that these leave in the log."""
    run.expect(f"connect 127.0.0.1:{METRICS_PORT}", "ok")
    run.expect("connect 127.0.0.1:1", "ECONNREFUSED")
    listener = socket.create_server(("127.0.0.1", MODEL_PORT))
    threading.Thread(target=answer_as_a_model, args=[listener], daemon=True).start()
    url = run.ask("env ANTHROPIC_BASE_URL").removeprefix("ok ") + "/v1/messages"
    for model, status in [("small", "200"), ("large", "403")]:
        reply = run.ask(f'post {url} {{"model":"{model}"}}')
        assert reply.split()[2] == status, reply


def control_socket(tour: Tour, run: Run) -> None:
    """The command line of a release may meet a later broker. The steps above show most replies."""
    connection = socket.socket(socket.AF_UNIX)
    connection.connect(str(Path(run.ask("env BEADLE_SOCKET").removeprefix("ok ")).with_name("control")))
    stream = connection.makefile("rw")
    methods = """broker.status broker.stop broker.yield run.start run.attach run.finish run.find run.list
        run.status run.kill run.erase run.why cap.list cap.grant cap.revoke nonce.redeem server.plan
        secret.set secret.list secret.remove key.rotate approval.list approval.approve approval.reject
        audit.flush audit.anchor audit.archive audit.rows halt resume"""
    for number, method in enumerate([*methods.split(), "no.such.method"], 1):
        print(json.dumps({"jsonrpc": "2.0", "id": number, "method": method, "params": {}}), file=stream, flush=True)
        reply = json.loads(stream.readline())
        is_known = reply.get("error", {}).get("data", {}).get("reason") != "E_UNKNOWN_METHOD"
        tour.note("control socket", method if is_known else f"unknown={method}")
        if method == "broker.status":
            tour.reply(f"control socket {method}", reply)


def metrics(tour: Tour) -> None:
    with socket.create_connection(("127.0.0.1", METRICS_PORT)) as connection:
        connection.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
        page = connection.makefile().read()
    tour.note("metrics", *(re.sub(r'le="[^"]*"', "le", name) for name in re.findall(r"^beadle_\S+", page, re.M)))
    tour.note("metrics", *map(":".join, re.findall(r"^# TYPE (\S+) (\S+)", page, re.M)))


def log(tour: Tour) -> None:
    tour.listing("status last --json")
    shown = tour.command("audit show --run tour --json").stdout
    for row in rows(shown):
        # Whether alike records share a row depends on timing.
        row.pop("count", None)
        tour.note(f"audit show: {row['op']} {row['verdict']}", *facts(row))
    write("anchor.json", tour.listing("audit anchor")[0])
    tour.listing("audit prove 1")
    export = tour.command("audit export").stdout
    for line in rows(export):
        # What lies deeper, such as a run's effective policy, is Beadle's own to read.
        if "op" in line:
            parts = {part: line.pop(part) for part in ["request", "response"]}
            tour.note(f"audit export: op {line['op']}", *facts(parts, depth=2))
        tour.note("audit export", *facts(line))
    tour.listing("audit verify --anchor anchor.json --json")
    tour.listing("audit verify --file - --json", stdin=export.replace('"seq":1,', '"seq":2,'))
    tour.command("audit verify --file missing.jsonl")
    tour.command("report tour --html report.html")
    tour.command("audit erase tour")
    tour.listing("audit archive archive.jsonl --json")


def take() -> str:
    tour = Tour()
    enter(Path("/run/tour"))
    for name in ["open/file", "open/denied", "asked"]:
        write(name, "")
    write("policy.json", POLICY)
    write("empty.json", {})
    broker = start_broker("--metrics", f"127.0.0.1:{METRICS_PORT}")
    try:
        policies(tour)
        secrets(tour)
        exit_statuses(tour)
        run = Run("tour", "policy.json")
        run_socket(tour, run)
        live_run(tour, run)
        network_and_model(run)
        control_socket(tour, run)
        metrics(tour)
        tour.command("halt")
        tour.command("resume")
        tour.command("kill tour")
        tour.note("run, killed", f"exits={run.end()}")
        log(tour)
        eventually("the broker stopped", lambda: tour.command("stop").returncode == 0)
    finally:
        # After a failure, leave no hooks behind for the next test.
        if broker.poll() is None:
            for live in rows(beadle("ps", "--json")):
                attempt("kill", live["run_id"])
            broker.terminate()
        broker.wait()
    return "".join(f"{step}\t{' '.join(sorted(found))}\n" for step, found in tour.steps.items())


if __name__ == "__main__":
    print(take(), end="")
