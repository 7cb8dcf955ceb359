"""Writes a release's fixtures into the folder that it is given. `cargo xtask pin` runs it in a guest."""

import json
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tour
from driver import Run, attempt, beadle, enter, rows, start_broker, write

SECRET = "not-a-real-token"
CALL = {"server": "echo", "tool": "say", "arguments": {"b": 2.5, "a": "é"}}
LIMITS = {"ttl_ms": 3_600_000, "rate_limit": 100, "rate_window_ms": 2000, "mediate": True, "approve": False}
EVERY_KEY = {
    "$schema": "schema.json",
    "version": "1.0",
    "description": "Uses every key",
    "profiles": ["base"],
    "fs": {
        "read": ["${CWD}/open/**", "${CWD}/revoked", {"pattern": "${CWD}/mediated", **LIMITS}],
        "write": ["${CWD}/open/**", "/srv/{a,b}/[x-z]?.log"],
        "exec": ["/usr/local/bin/*"],
        "readonly": ["/srv/a/**"],
        "deny": [{"pattern": "/srv/**/z1.log"}],
    },
    "net": {
        "dns": ["*.names.test"],
        "connect": ["dns:*.web.test:443", "ip:198.51.100.0/24:80"],
        "listen": ["ip:127.0.0.1:8080"],
        "unix": ["/srv/socket", "@abstract"],
        "deny": ["dns:admin.web.test:443"],
    },
    "env": {"pass": ["LC_*"], "set": {"CACHE": "${TMPDIR}/cache"}},
    "tools": {
        "allow": ["echo/*"],
        "deny": ["erase"],
        "servers": {
            "echo": {"command": ["probe", "mcp"], "policy": "empty.json", "timeout_ms": 100_000},
            "local": {"wasm": "modules"},
        },
        "nonce_ttl_secs": 86400,
    },
    "wasm": {
        "modules": ["trusted_*"],
        "hostcalls": ["stdio", "clock", "sleep", "random", "fs_read", "fs_write"],
        "fuel": 1_000_000,
        "memory_bytes": 1 << 24,
    },
    "infer": {
        "models": ["small-*"],
        "max_tokens": 100,
        "providers": {name: {"url": f"https://{name}.test", "secret": "token"} for name in ["anthropic", "openai"]},
        "allow_unbounded": True,
    },
    "secrets": {"token": {"env": "TOKEN", "hosts": ["api.web.test"]}},
    "budgets": {
        **dict.fromkeys(["tokens", "tokens_in", "tokens_out", "tool_calls", "heap_objects", "processes"], 1000),
        **dict.fromkeys(["heap_bytes", "file_bytes", "network_bytes", "bytes", "memory_bytes"], 1 << 30),
        "wall_time_ms": 3_600_000,
        "cpu_ns": 10**12,
    },
}
OTHER_FORMS = {
    "version": "1",
    "profiles": "base git python node rust c github pypi npm crates tier1-musl tier2-glibc".split(),
    "fs": {"read": ["~/notes", "${HOME}/more", "${BEADLE}", "${GIT_DIR}", "${GIT_COMMON_DIR}", "${GIT_POINTER}"]},
    "net": {"bind": ["ip:127.0.0.1:8080"]},
    "tools": ["say"],
}
# For each operation, a target that the policy with every key allows, and then those that it denies.
TARGETS = {
    "fs.read": ["/etc/passwd", "/srv/b/x1.log"],
    "fs.write": ["/srv/b/x1.log", "/srv/a/x1.log", "/srv/b/z1.log"],
    "fs.exec": ["/usr/local/bin/tool", "/usr/bin/tool"],
    "net.dns": ["a.names.test", "other.test"],
    "net.connect": ["api.web.test:443", "admin.web.test:443", "198.51.100.7:81"],
    "net.listen": ["127.0.0.1:8080", "127.0.0.1:8081"],
    "net.unix": ["@abstract", "/srv/other"],
    "tool.call": ["echo/say", "echo/erase"],
    "infer": ["small-1", "large-1"],
    "secret.use": ["token", "other"],
}
# Sentences for people, which a later build may word otherwise.
PROSE = {"cause", "detail", "fix", "rule", "warnings"}


def keys(value: Any, under: str | None = None) -> Iterator[str]:
    """The keys of all objects in `value`, or only of those that stand under the key `under`."""
    if isinstance(value, dict):
        yield from value if under is None else value.get(under, {})
    if isinstance(value, dict | list):
        for member in value.values() if isinstance(value, dict) else value:
            yield from keys(member, under)


def write_policies() -> None:
    unused = set(keys(json.loads(beadle("policy", "schema")), "properties")) - set(keys([EVERY_KEY, OTHER_FORMS]))
    assert not unused, f"add these policy keys to EVERY_KEY in pin.py: {unused}"
    write("every-key.json", EVERY_KEY)
    write("other-forms.json", OTHER_FORMS)
    write("empty.json", "{}\n")


def command_lines(command: list[str]) -> Iterator[str]:
    """A line for `command` with its flags, one for each short flag, and those of its subcommands."""
    text = beadle(*command, "-h")
    words = command.copy()
    for short, flag, kind in re.findall(r"^ +(?:(-\w), )?(--[\w-]+)(?: <(\S+)>)?", text, re.M):
        value = [{"ADDR:PORT": "127.0.0.1:1", "AGE": "1d"}.get(kind, "1")] if kind else []
        if flag != "--help":
            words += [flag, *value]
            yield from [" ".join([*command, short, *value])] if short else []
    yield " ".join(words)
    for name in re.findall(r"^  (\S+)", text.partition("Commands:\n")[2].partition("\n\n")[0], re.M):
        yield from command_lines([*command, name]) if name != "help" else []


def store() -> dict[str, Any]:
    """Fills the state directory, and gives what the tests must know of it."""
    many = [f"open/{number}" for number in range(9)]
    for name in [*many, "revoked", "mediated", "modules/README"]:
        write(name, "")
    broker = start_broker()
    beadle("secret", "set", "token", stdin=SECRET)
    assert attempt("run", "--name", "archived", "--policy", "empty.json", "--", "cat", "revoked").returncode == 1
    beadle("audit", "archive", "archive.jsonl")

    beadle("run", "--name", "ended", "--policy", "empty.json", "--", "true")
    run = Run("live", "every-key.json")
    # Many first reads in one directory have a short form in the log.
    run.expect("times 9 read open/#", "ok 9")
    for command in ["read revoked", "read mediated", "rename open/0 open/moved"]:
        run.expect(command, "ok")
    held = rows(beadle("cap", "list", "live", "--json"))
    beadle("cap", "revoke", next(one["id"] for one in held if one["resource"].endswith("/revoked")))
    run.expect("read revoked", "EACCES")
    beadle("cap", "grant", "live", "fs.read", "/srv/granted")
    run.call("heap.alloc", {"value": "kept"})
    receipt = run.call("tool.call", CALL)["result"]["receipt"]
    unused = CALL | run.call("tool.authorize", CALL)["result"]
    unused["subject_id"] = rows(beadle("status", "live", "--json"))[0]["subject_id"]
    write("anchor.json", beadle("audit", "anchor"))
    mac_key_id = rows(beadle("key", "rotate"))[0]["key_id"]
    beadle("halt")
    write("export.jsonl", beadle("audit", "export"))
    notes = {
        "public_key": beadle("key").strip(),
        "secret": SECRET,
        "mac_key_id": mac_key_id,
        "receipt": receipt,
        "unused_nonce": unused,
        "ended_run": rows(beadle("status", "ended", "--json"))[0],
        "proof": rows(beadle("audit", "prove", str(receipt["receipt"]["seq"])))[0],
    }
    # As after a power cut: a run is live, and the newest entries are still in SQLite's own log.
    run.launcher.send_signal(signal.SIGSTOP)
    broker.kill()
    broker.wait()
    run.launcher.kill()
    stored = ["state", "archive.jsonl", "export.jsonl", "anchor.json"]
    subprocess.run(["tar", "-czf", "stored.tar.gz", "--exclude=*-shm", *stored], check=True)
    return notes


def answers(notes: dict[str, Any]) -> Iterator[str]:
    """What the release says of its own files, to a user with no root and no broker."""
    vouched = f"--key {notes['public_key']} --anchor anchor.json --json"
    for line in [
        "audit verify --json",
        f"audit verify --archive archive.jsonl {vouched}",
        f"audit verify --archive archive.jsonl --file export.jsonl {vouched}",
        f"audit verify --file archive.jsonl --key {notes['public_key']} --json",
        "audit verify --file export.jsonl --json",
        "audit show --json",
        "audit show --run live --denied --json",
        f"audit prove {notes['proof']['seq']}",
        "why live --json",
        "policy check every-key.json --json",
        "policy check other-forms.json --json",
        "policy explain other-forms.json net.listen 127.0.0.1:8080 --json",
        "policy explain other-forms.json tool.call any/say --json",
        *(f"policy explain every-key.json {op} {target} --json" for op in TARGETS for target in TARGETS[op]),
    ]:
        result = attempt(*line.split())
        assert result.stdout, result
        found = [{key: row[key] for key in row if key not in PROSE} for row in rows(result.stdout)]
        yield json.dumps({"command": line, "exits": result.returncode, "rows": found}, separators=(",", ":"))


def main(output: Path) -> None:
    output.mkdir()
    (output / "interface.txt").write_text(tour.take())
    (output / "commands.txt").write_text("".join(f"{line}\n" for line in command_lines([])))
    enter(Path("/run/pin"))
    write_policies()
    notes = store()
    write("notes.json", notes)
    write("answers.jsonl", "".join(f"{line}\n" for line in answers(notes)))
    for name in ["stored.tar.gz", "notes.json", "answers.jsonl", "every-key.json", "other-forms.json", "empty.json"]:
        shutil.copy(name, output)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
