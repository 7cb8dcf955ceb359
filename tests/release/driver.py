"""Drives the `beadle` on the PATH, as root in a guest. pin.py and tour.py share it."""

import json
import os
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
Result = subprocess.CompletedProcess[str]


def enter(folder: Path) -> None:
    """Makes `folder` the current directory, with the state directory inside it."""
    folder.mkdir()
    os.chdir(folder)
    os.environ["BEADLE_STATE_DIR"] = str(folder / "state")


def write(name: str, content: object) -> None:
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(content if isinstance(content, str) else json.dumps(content, indent=1) + "\n")


def attempt(*arguments: str, stdin: str = "", user: int | None = None) -> Result:
    return subprocess.run(["beadle", *arguments], input=stdin, user=user, capture_output=True, text=True)


def beadle(*arguments: str, stdin: str = "") -> str:
    """The output of a command that must succeed."""
    result = attempt(*arguments, stdin=stdin)
    assert result.returncode == 0, result
    return result.stdout


def rows(text: str) -> list[Any]:
    return [json.loads(line) for line in text.splitlines()]


def eventually(what: str, condition: Callable[[], T]) -> T:
    """Polls until `condition` gives something. The limit only keeps a failure from hanging."""
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline, f"it never happened that {what}"
        time.sleep(0.05)
    return found


def start_broker(*options: str) -> subprocess.Popen[bytes]:
    with open("broker.out", "w") as output:
        broker = subprocess.Popen(["beadle", "daemon", *options], stdout=output, stderr=output)
    said = Path("broker.out").read_text
    eventually("the broker was ready", lambda: "ready: serving" in said() or broker.poll() is not None)
    assert broker.poll() is None, said()
    return broker


class Run:
    """A live run of the tests' probe, which makes a system call for each line that it reads."""

    def __init__(self, name: str, policy: str) -> None:
        command = ["beadle", "run", "--quiet", "--name", name, "--policy", policy, "--", "probe"]
        self.launcher = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.calls = 0
        self.expect("ready", "ok")

    def tell(self, command: str) -> None:
        print(command, file=self.launcher.stdin, flush=True)

    def hear(self) -> str:
        assert self.launcher.stdout
        return self.launcher.stdout.readline().strip()

    def ask(self, command: str) -> str:
        self.tell(command)
        return self.hear()

    def expect(self, command: str, outcome: str) -> None:
        assert (found := self.ask(command)) == outcome, f"{command} gave {found}"

    def call(self, method: str, params: object) -> Any:
        """The whole reply to a request on the run's socket."""
        self.calls += 1
        request = {"jsonrpc": "2.0", "id": self.calls, "method": method, "params": params}
        return json.loads(self.ask(f"call {json.dumps(request)}").removeprefix("ok "))

    def end(self) -> int:
        self.launcher.communicate()
        return self.launcher.returncode
