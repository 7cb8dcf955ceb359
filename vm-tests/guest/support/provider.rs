//! A local stand-in for the providers, in their documented wire formats.
//!
//! A call takes 10 tokens of input and 5 from the cache, and as much output as it may, up to 1,000.
//! Its counter always says 3,000. The model's name can ask for more:
//!
//! | `broken` | Cuts the stream |
//! | `overloaded` | Ends the stream with an error |
//! | `held` | Waits in mid-stream until [`Provider::release`] |
//! | `invalid` | Gets an error that shows the key |
//! | `compacted` | Reports a compaction besides |
//! | `uncounted` | Has no counter |
//! | `ollama` | Knows no limit but `max_tokens` |
//! | `short` | Turns down a limit over 20,000 |

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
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
    /// The last body, as it came.
    pub last_body: Mutex<String>,
    /// Connections so far.
    pub opened: AtomicUsize,
    pub closed: AtomicUsize,
    released: AtomicBool,
}

fn limit_of(request: &Value) -> u64 {
    let fields = [
        "/max_tokens",
        "/max_completion_tokens",
        "/max_output_tokens",
        "/generationConfig/maxOutputTokens",
    ];
    let known = if request["model"] == "good-ollama" { 1 } else { fields.len() };
    fields[..known].iter().find_map(|field| request.pointer(field)?.as_u64()).unwrap_or(u64::MAX)
}

fn send(mut stream: &TcpStream, status: u16, body: &Value) -> io::Result<()> {
    let body = body.to_string();
    let head = format!(
        "HTTP/1.1 {status} -\r\ncontent-type: application/json\r\ncontent-length: {}",
        body.len()
    );
    stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes())
}

pub fn respond(head: &str, request: &Value) -> (Value, Vec<Value>) {
    let (out, model) = (limit_of(request).min(1000), &request["model"]);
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
    } else if head.contains("generatecontent") {
        let usage = json!({"promptTokenCount": 15, "cachedContentTokenCount": 5, "candidatesTokenCount": out / 2, "thoughtsTokenCount": out - out / 2});
        let content = json!({"role": "model", "parts": [{"text": "hello"}]});
        let whole = json!({"candidates": [{"content": content, "finishReason": "STOP"}], "usageMetadata": usage});
        (whole.clone(), vec![whole])
    } else if head.contains("/chat/completions") {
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
            last_body: Mutex::default(),
            opened: 0.into(),
            closed: 0.into(),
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
        json!({"infer": {"models": ["good-*"], "max_tokens": 500, "providers": {"anthropic": provider, "openai": provider, "gemini": provider}}, "budgets": budgets})
    }

    pub fn release(&self) {
        self.released.store(true, SeqCst);
    }

    fn serve(&self, stream: TcpStream) {
        self.opened.fetch_add(1, SeqCst);
        let _ = stream.set_nodelay(true);
        let mut reader = BufReader::new(&stream);
        while self.answer(&mut reader, &stream).is_ok() {}
        self.closed.fetch_add(1, SeqCst);
    }

    fn answer(&self, reader: &mut impl BufRead, stream: &TcpStream) -> io::Result<()> {
        let mut head = String::new();
        while reader.read_line(&mut head)? > 2 {}
        let head = head.to_lowercase();
        if head.starts_with("get ") {
            self.seen.lock().unwrap().push((head, Value::Null));
            return send(
                stream,
                200,
                &json!({"object": "list", "data": [{"id": "good-1"}, {"id": "bad"}]}),
            );
        }
        let length = head
            .lines()
            .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok())
            .unwrap_or(0);
        let body = io::read_to_string(Read::take(reader, length))?;
        let request: Value = serde_json::from_str(&body)?;
        *self.last_body.lock().unwrap() = body;
        self.seen.lock().unwrap().push((head.clone(), request.clone()));
        let is = |word: &str| request["model"].as_str().is_some_and(|model| model.contains(word));
        let error = |message: &str| json!({"type": "error", "error": {"message": message}});
        if ["count_tokens", "input_tokens", "counttokens"].iter().any(|path| head.contains(path)) {
            let status = if is("uncounted") { 404 } else { 200 };
            return send(stream, status, &json!({"input_tokens": 3000, "totalTokens": 3000}));
        } else if is("invalid") {
            return send(stream, 401, &error("sk-real-key is not valid"));
        } else if is("short") && limit_of(&request) > 20_000 {
            return send(stream, 400, &error("max_tokens is too large"));
        }
        let (mut whole, mut events) = (self.model)(&head, &request);
        if is("compacted") {
            whole["usage"]["iterations"] =
                json!([{"type": "compaction", "input_tokens": 7000, "output_tokens": 300}]);
        } else if is("overloaded") {
            events = vec![events.remove(0), error("Overloaded")];
        }
        if request["stream"] != true && !head.contains("alt=sse") {
            return send(stream, 200, &whole);
        }
        self.stream(stream, &events, is("broken"), is("held"))
    }

    fn stream(
        &self,
        mut stream: &TcpStream,
        events: &[Value],
        breaks: bool,
        holds: bool,
    ) -> io::Result<()> {
        stream.write_all(b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n")?;
        for event in events {
            let name =
                event["type"].as_str().map_or(String::new(), |name| format!("event: {name}\n"));
            let text = format!(
                "{name}data: {}\n\n",
                event.as_str().map_or(event.to_string(), String::from)
            );
            stream.write_all(format!("{:x}\r\n{text}\r\n", text.len()).as_bytes())?;
            if breaks {
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
            super::eventually("the stream was released", || {
                (!holds || self.released.load(SeqCst)).then_some(())
            });
        }
        stream.write_all(b"0\r\n\r\n")
    }
}
