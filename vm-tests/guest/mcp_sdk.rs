//! The official Python client, against npm's reference servers and the Python SDK's own.

use std::net::TcpStream;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::support::{Background, Lab, Output, eventually};

const CLIENT: &str = r#"
import sys, anyio
from mcp import Client, StdioServerParameters, types
async def roots(context):
    return types.ListRootsResult(roots=[types.Root(uri="file://" + sys.argv[1])])
async def sample(context, params):
    return types.CreateMessageResult(role="assistant", model="m", content=types.TextContent(type="text", text="sampled"))
def connect(server, mode, **callbacks):
    return Client(StdioServerParameters(command="beadle", args=["mcp", server]), mode=mode, **callbacks)
async def show(client, tool, word, **arguments):
    result = await client.call_tool(tool, arguments)
    print(tool, result.is_error, word in result.content[0].text)
async def names(client):
    print(client.protocol_version, *sorted(tool.name for tool in (await client.list_tools()).tools))
async def main():
    async with connect("everything", "auto", sampling_callback=sample) as client:
        await names(client)
        await show(client, "echo", "hi", message="hi")
        await show(client, "get-env", "E_CAP_MISSING")
        await show(client, "trigger-sampling-request", "sampled", prompt="p")
        steps = []
        async def progress(done, total, message):
            steps.append(done)
        await client.call_tool("trigger-long-running-operation", {"duration": 1, "steps": 2}, progress_callback=progress)
        resource = await client.read_resource((await client.list_resources()).resources[0].uri)
        prompt = await client.get_prompt((await client.list_prompts()).prompts[0].name)
        print(bool(steps), bool(resource.contents), bool(prompt.messages))
    async with connect("files", "legacy", list_roots_callback=roots) as client:
        await names(client)
        await show(client, "read_text_file", "open", path=sys.argv[1] + "/open")
        await show(client, "read_text_file", "EPERM", path=sys.argv[1] + "/shut")
    async with connect("stateless", "2026-07-28") as client:
        await names(client)
        await show(client, "echo", "hi", message="hi")
        await show(client, "other", "E_CAP_MISSING")
anyio.run(main)
"#;

const SERVER: &str = "
from mcp.server.mcpserver import MCPServer
server = MCPServer('test')
server.tool(name='echo')(lambda message: message)
server.tool(name='other')(lambda: 'ran')
server.run()
";

#[test]
fn the_official_client_works_with_real_servers_in_both_eras() {
    let (lab, sdks) = (Lab::new(), std::env::var("BEADLE_TEST_SDKS").unwrap());
    lab.sh("echo open > open; echo shut > shut");
    let base = json!({"profiles": ["base", "python"], "fs": {"read": [format!("{sdks}/**"), "${CWD}/**"], "deny": ["${CWD}/shut"]}, "env": {"set": {"PYTHONPATH": format!("{sdks}/python")}}});
    let file = lab.file("server.json", base.to_string());
    let server =
        |command: &[&str]| json!({"command": command, "policy": file, "timeout_ms": 400_000});
    let entry = |name: &str| {
        format!("{sdks}/node_modules/@modelcontextprotocol/server-{name}/dist/index.js")
    };
    let mut policy = base.clone();
    policy["tools"] = json!({
        "allow": ["echo", "everything/trigger-sampling-request", "everything/trigger-long-*", "files/read_text_file"],
        "servers": {
            "everything": server(&["node", &entry("everything"), "stdio"]),
            "files": server(&["node", &entry("filesystem"), &lab.dir]),
            "stateless": server(&["python3", &lab.file("server.py", SERVER)]),
        },
    });
    let output = Output::of(&mut lab.confined(
        &policy,
        &[],
        &["python3", &lab.file("client.py", CLIENT), &lab.dir],
    ))
    .ok();
    assert_eq!(
        Vec::from_iter(output.lines()),
        [
            "2025-11-25 echo trigger-long-running-operation trigger-sampling-request",
            "echo False True",
            "get-env True True",
            "trigger-sampling-request False True",
            "True True True",
            "2025-11-25 read_text_file",
            "read_text_file False True",
            "read_text_file True True",
            "2026-07-28 echo",
            "echo False True",
            "other True True",
        ]
    );
}

const REMOTE_CLIENT: &str = r#"
async def main():
    async with connect("everything", "auto", sampling_callback=sample) as client:
        await names(client)
        await show(client, "echo", "hi", message="hi")
        await show(client, "get-env", "E_CAP_MISSING")
        await show(client, "trigger-sampling-request", "sampled", prompt="p")
    for mode in ["legacy", "auto"]:
        async with connect("python", mode) as client:
            await show(client, "add", "9007199254740994", région="é", number=9007199254740993)
            await names(client)
anyio.run(main)
"#;

const REMOTE_SERVER: &str = r#"
import uvicorn
from typing import Annotated
from pydantic import Field
from mcp.server.mcpserver import MCPServer
server = MCPServer("test")
@server.tool()
def add(région: Annotated[str, Field(json_schema_extra={"x-mcp-header": "Region"})], number: int) -> str:
    return str(number + 1)
inner = server.streamable_http_app()
async def app(scope, receive, send):
    assert scope["type"] != "http" or (b"authorization", b"Bearer sdk-token") in scope["headers"]
    await inner(scope, receive, send)
uvicorn.run(app, port=3102, log_level="warning")
"#;

#[test]
fn the_official_servers_work_over_http_and_under_pins() {
    let (lab, sdks) = (Lab::new(), std::env::var("BEADLE_TEST_SDKS").unwrap());
    let everything =
        format!("{sdks}/node_modules/@modelcontextprotocol/server-everything/dist/index.js");
    let python = format!("{sdks}/python");
    let _servers = [
        ("node", vec![everything, "streamableHttp".into()]),
        ("python3", vec![lab.file("server.py", REMOTE_SERVER)]),
    ]
    .map(|(program, arguments)| {
        let mut server = Command::new(program);
        server.args(arguments).env("PORT", "3101").env("PYTHONPATH", &python);
        // Debian 12's Node 18 needs this.
        server.env("NODE_OPTIONS", "--experimental-global-webcrypto");
        Background(server.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap())
    });
    for port in [3101, 3102] {
        eventually("the server listened", || TcpStream::connect(("127.0.0.1", port)).ok());
    }
    lab.sh("printf sdk-token | beadle secret set sdk");
    let policy = json!({
        "profiles": ["base", "python"],
        "fs": {"read": [format!("{sdks}/**"), "${CWD}/**"]},
        "env": {"set": {"PYTHONPATH": python}},
        "tools": {"allow": ["echo", "add", "trigger-sampling-request"], "servers": {
            "everything": {"url": "http://127.0.0.1:3101/mcp", "timeout_ms": 400_000},
            "python": {"url": "http://localhost:3102/mcp", "secret": "sdk", "timeout_ms": 400_000},
        }},
    });
    let file = lab.file("policy.json", policy.to_string());
    assert!(lab.beadle(&["tools", "pin", &file]).ok().contains("python/add: new"));
    let helpers = CLIENT.split("async def main").next().unwrap();
    let client = lab.file("client.py", format!("{helpers}{REMOTE_CLIENT}"));
    let output = lab.beadle(&["run", "--policy", &file, "--", "python3", &client]).ok();
    assert_eq!(
        Vec::from_iter(output.lines()),
        [
            "2025-11-25 echo trigger-sampling-request",
            "echo False True",
            "get-env True True",
            "trigger-sampling-request False True",
            "add False True",
            "2025-11-25 add",
            "add False True",
            "2026-07-28 add",
        ]
    );
}
