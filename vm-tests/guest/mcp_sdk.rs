//! The official Python client, against npm's reference servers and a stateless one.

use serde_json::json;

use crate::support::{Lab, Output};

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
