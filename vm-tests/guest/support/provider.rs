//! A local stand-in for both providers, in their documented wire formats.
//!
//! A call takes 10 tokens of input and 5 from the cache, and as much output as it may, up to 1,000.
//! The model's name can ask for more: `broken` cuts the stream, `invalid` gets an error, and `held`
//! waits in mid-stream until [`Provider::release`].

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use serde_json::{Value, json};

/// From a request's head and body to the whole response, and the events of its stream.
pub type Model = fn(&str, &Value) -> (Value, Vec<Value>);

pub struct Provider {
    model: Model,
    pub address: String,
    /// Each request's head, in lower case, and its body.
    pub seen: Mutex<Vec<(String, Value)>>,
    released: AtomicBool,
}

pub fn respond(head: &str, request: &Value) -> (Value, Vec<Value>) {
    let limit = ["max_tokens", "max_completion_tokens", "max_output_tokens"]
        .iter()
        .find_map(|field| request[field].as_u64());
    let (out, model) = (limit.unwrap_or(u64::MAX).min(1000), &request["model"]);
    if head.contains("/v1/messages") {
        let message = |content: Value, out: u64| json!({"id": "m", "type": "message", "role": "assistant", "model": model, "content": content, "usage": {"input_tokens": 10, "cache_read_input_tokens": 5, "output_tokens": out}});
        let events = vec![
            json!({"type": "message_start", "message": message(json!([]), 1)}),
            json!({"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}}),
            json!({"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": "hello"}}),
            json!({"type": "content_block_stop", "index": 0}),
            json!({"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": {"output_tokens": out}}),
            json!({"type": "message_stop"}),
        ];
        (message(json!([{"type": "text", "text": "hello"}]), out), events)
    } else if head.contains("/v1/chat/completions") {
        let usage = json!({"prompt_tokens": 15, "completion_tokens": out, "prompt_tokens_details": {"cached_tokens": 5}});
        let chunk = |choices: Value, usage: &Value| json!({"id": "c", "model": model, "choices": choices, "usage": usage});
        let mut events =
            vec![chunk(json!([{"index": 0, "delta": {"content": "hello"}}]), &Value::Null)];
        events.extend(
            (request["stream_options"]["include_usage"] == true).then(|| chunk(json!([]), &usage)),
        );
        (
            chunk(
                json!([{"index": 0, "message": {"role": "assistant", "content": "hello"}}]),
                &usage,
            ),
            [events, vec!["[DONE]".into()]].concat(),
        )
    } else {
        let output = json!([{"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": "hello"}]}]);
        let whole = json!({"id": "r", "status": "completed", "output": output, "usage": {"input_tokens": 15, "output_tokens": out}});
        (
            whole.clone(),
            vec![
                json!({"type": "response.output_text.delta", "delta": "hello"}),
                json!({"type": "response.completed", "response": whole}),
            ],
        )
    }
}

impl Provider {
    pub fn start() -> Arc<Self> {
        Self::with(respond)
    }

    pub fn with(model: Model) -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let provider = Arc::new(Self {
            model,
            address: listener.local_addr().unwrap().to_string(),
            seen: Mutex::default(),
            released: false.into(),
        });
        let shared = provider.clone();
        thread::spawn(move || {
            listener
                .incoming()
                .flatten()
                .map(|stream| (shared.clone(), stream))
                .for_each(|(this, stream)| drop(thread::spawn(move || this.serve(stream))))
        });
        super::sh("printf sk-real-key | beadle secret set provider");
        provider
    }

    pub fn policy(&self, budgets: Value) -> Value {
        let provider = json!({"url": format!("http://{}", self.address), "secret": "provider"});
        json!({"infer": {"models": ["good-*"], "max_tokens": 500, "providers": {"anthropic": provider, "openai": provider}}, "budgets": budgets})
    }

    pub fn release(&self) {
        self.released.store(true, SeqCst);
    }

    fn serve(&self, mut stream: TcpStream) -> io::Result<()> {
        let (mut reader, mut head) = (BufReader::new(stream.try_clone()?), String::new());
        while reader.read_line(&mut head)? > 2 {}
        let head = head.to_lowercase();
        let length = head
            .lines()
            .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok())
            .unwrap_or(0);
        let request: Value = serde_json::from_reader(reader.take(length))?;
        self.seen.lock().unwrap().push((head.clone(), request.clone()));
        let ((whole, events), model) =
            ((self.model)(&head, &request), request["model"].as_str().unwrap());
        if model.contains("invalid") {
            return write!(
                stream,
                "HTTP/1.1 401 No\r\n\r\n{}",
                json!({"error": {"message": "sk-real-key is not valid"}})
            );
        } else if request["stream"] != true {
            return write!(
                stream,
                "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\n\r\n{whole}"
            );
        }
        stream.write_all(b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\n\r\n")?;
        for event in events.iter().take(if model.contains("broken") { 1 } else { usize::MAX }) {
            let name =
                event["type"].as_str().map_or(String::new(), |name| format!("event: {name}\n"));
            stream.write_all(
                format!(
                    "{name}data: {}\n\n",
                    event.as_str().map_or(event.to_string(), String::from)
                )
                .as_bytes(),
            )?;
            super::eventually("the stream was released", || {
                (!model.contains("held") || self.released.load(SeqCst)).then_some(())
            });
        }
        Ok(())
    }
}
