//! A plain NATS client, with which a test plays the bus, or a host that misbehaves.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::support::Fleet;

pub struct Wire {
    server: BufReader<TcpStream>,
    pub inbox: String,
}

impl Wire {
    /// `bus` is that part of a member's settings, or null where the server has no accounts.
    pub fn connect(fleet: &Fleet, bus: &Value) -> Result<Self, String> {
        let server = TcpStream::connect(("127.0.0.1", fleet.server.port)).unwrap();
        server.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let inbox = format!("_INBOX.{}.test", bus["member"].as_str().unwrap_or("any"));
        let mut wire = Self { server: BufReader::new(server), inbox };
        wire.line();
        let login = json!({"verbose": false, "pedantic": false, "jwt": bus["token"]});
        wire.say(format!("CONNECT {login}\r\nSUB {} 1\r\n", wire.inbox).as_bytes()).map(|()| wire)
    }

    fn line(&mut self) -> String {
        let mut line = String::new();
        self.server.read_line(&mut line).unwrap();
        line
    }

    /// Gives the server's complaint, if it has one.
    pub fn say(&mut self, words: &[u8]) -> Result<(), String> {
        self.server.get_mut().write_all(&[words, b"PING\r\n"].concat()).unwrap();
        let mut outcome = Ok(());
        loop {
            match self.line() {
                line if line.starts_with("-ERR 'Permissions") => outcome = Err(line),
                line if line.starts_with("-ERR") || line.is_empty() => return Err(line),
                line if line.starts_with("PONG") => return outcome,
                _ => {}
            }
        }
    }

    fn framed(subject: &str, reply: &str, body: &[u8]) -> Vec<u8> {
        [format!("PUB {subject} {reply} {}\r\n", body.len()).as_bytes(), body, b"\r\n"].concat()
    }

    pub fn publish(&mut self, subject: &str, reply: &str, body: &[u8]) -> Result<(), String> {
        self.say(&Self::framed(subject, reply, body))
    }

    pub fn request(&mut self, subject: &str, body: &[u8]) -> Value {
        self.server.get_mut().write_all(&Self::framed(subject, &self.inbox, body)).unwrap();
        loop {
            let line = self.line();
            assert!(!line.is_empty() && !line.starts_with("-ERR"), "{subject}: {line}");
            if line.starts_with("MSG") {
                let length: usize = line.split_whitespace().last().unwrap().parse().unwrap();
                let mut body = vec![0; length + 2];
                self.server.read_exact(&mut body).unwrap();
                return serde_json::from_slice(&body).unwrap();
            }
        }
    }

    /// The last message on one of the fleet's subjects.
    pub fn last(&mut self, fleet: &Fleet, kind: &str, last: &str) -> Option<Vec<u8>> {
        let which = json!({"last_by_subj": fleet.subject(kind, last)}).to_string();
        let answer = self.request(&fleet.api("MSG.GET", kind), which.as_bytes());
        answer["message"]["data"].as_str().map(|data| BASE64_STANDARD.decode(data).unwrap())
    }

    /// Otherwise a message could just not fit, and the server would delete the oldest for it.
    pub fn expect_whole_blocks(&mut self, fleet: &Fleet) {
        let about = self.request(&fleet.api("INFO", "log"), b"");
        let sizes = [&about["state"]["bytes"], &about["config"]["max_bytes"]];
        assert_eq!(sizes.map(|bytes| bytes.as_u64().unwrap() % 128), [0, 0], "{about}");
        assert_eq!(about["state"]["first_seq"], 1);
    }

    pub fn store(&mut self, fleet: &Fleet, kind: &str, last: &str, message: &[u8]) {
        let answer = self.request(&fleet.subject(kind, last), message);
        assert!(answer["error"].is_null(), "{answer}");
    }
}
