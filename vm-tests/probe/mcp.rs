//! An MCP server that misbehaves on request. Every tool but the odd ones echoes its request.

use std::io::{self, BufRead};

use serde_json::{Value, json};

fn answer(request: &Value) -> Option<Value> {
    let (params, text) =
        (&request["params"], |text: String| json!({"content": [{"type": "text", "text": text}]}));
    Some(match (request["method"].as_str()?, params["name"].as_str().unwrap_or_default()) {
        ("tools/list", _) => {
            json!({"tools": [{"name": "echo"}, {"name": "hidden"}, {"name": "denied"}], "cacheScope": "public"})
        }
        (_, "hang") => return None,
        (_, "crash") => panic!("out of cheese, with {:?}", std::env::var("TOKEN")),
        (_, "junk") => {
            println!("Server listening on port 3000");
            return None;
        }
        (_, "ask") => {
            println!(
                "{}",
                json!({"jsonrpc": "2.0", "id": "s1", "method": params["arguments"]["method"]})
            );
            return None;
        }
        (_, "probe") => {
            let words = Vec::from_iter(params["arguments"]["command"].as_str()?.split(' '));
            text(
                crate::execute(&mut crate::Held::new(), &words)
                    .map_or_else(|error| crate::name(&error), |text| format!("ok {text}")),
            )
        }
        _ => text(params.to_string()),
    })
}

/// A task that is done at once, in the form of either revision.
fn task(request: &Value) -> Option<Value> {
    let params = &request["params"];
    let outcome = json!({"content": [{"type": "text", "text": "done"}]});
    Some(match (request["method"].as_str()?, params["taskId"].as_str()) {
        ("tools/call", _) if params["task"].is_object() => {
            json!({"task": {"taskId": "old", "status": "working"}})
        }
        ("tools/call", _) if params["arguments"]["task"].is_string() => {
            json!({"resultType": "task", "taskId": params["arguments"]["task"], "status": "working"})
        }
        ("tasks/result", _) => outcome,
        ("tasks/get", Some("old")) => json!({"taskId": "old", "status": "completed"}),
        ("tasks/get", id) => json!({"taskId": id, "status": "completed", "result": outcome}),
        ("tasks/cancel", id) => json!({"taskId": id, "status": "cancelled"}),
        _ => return None,
    })
}

/// Results whose very text matters: a page from the file that its cursor names, and a call's line.
fn verbatim(request: &Value, line: &str) -> Option<String> {
    if request["method"] == "tools/list" {
        let page = request["params"]["cursor"].as_str().unwrap_or("tools.json");
        return std::fs::read_to_string(page).ok();
    }
    (request["params"]["arguments"]["verbatim"] == true)
        .then(|| format!(r#"{{"z":1.50,"a":18446744073709551617,"line":{}}}"#, json!(line)))
}

pub fn serve() -> ! {
    let mut waiting = Value::Null;
    for line in io::stdin().lock().lines().map_while(Result::ok) {
        let message: Value = serde_json::from_str(&line.replace("\\ud83d", "")).unwrap();
        if let Some(result) = verbatim(&message, &line).or(task(&message).map(|it| it.to_string()))
        {
            println!(r#"{{"jsonrpc":"2.0","id":{},"result":{result}}}"#, message["id"]);
            continue;
        }
        // What a call that was left waiting gets: the client's answer, or its cancellation.
        let is_reaction =
            message["method"].is_null() || message["method"] == "notifications/cancelled";
        match answer(&message).filter(|_| !message["id"].is_null()) {
            _ if is_reaction && message["id"].is_null() => println!(
                "{}",
                json!({"jsonrpc": "2.0", "method": "notifications/message", "params": message})
            ),
            _ if is_reaction => {
                println!(
                    "{}",
                    json!({"jsonrpc": "2.0", "id": waiting, "result": {"reaction": message}})
                )
            }
            Some(result) => {
                println!("{}", json!({"jsonrpc": "2.0", "id": message["id"], "result": result}))
            }
            None => waiting = message["id"].clone(),
        }
    }
    std::process::exit(0)
}
