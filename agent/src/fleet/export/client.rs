//! One OTLP/HTTP request at a time, and what its answer means.

use std::io::Write;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use flate2::write::GzEncoder;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Bytes;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{CONTENT_TYPE, RETRY_AFTER};
use hyper::http::response::Parts;
use hyper::{Method, Request, Uri};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::otlp::{self, Encoding, LogRecord};
use super::settings::Settings;
use crate::services::net::http::{Stream, endpoint};
use crate::sys::text;

/// The limit that OTLP recommends.
const ANSWER_BYTES: usize = 4 << 20;
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);

/// Each text is for a person.
#[derive(Debug, PartialEq)]
pub enum Answer {
    /// Whole or in part. It must not be sent again.
    Taken {
        rejected: u64,
        words: String,
    },
    /// The receiver will never take it.
    BadData(String),
    TooLarge(String),
    /// To be sent again, no sooner than after `pause`.
    Busy {
        cause: String,
        pause: Duration,
    },
    /// The receiver or our settings are wrong, whatever is sent.
    Refused(String),
}

/// The value is a number of seconds, or a date.
fn retry_after(value: &str, now: SystemTime) -> Duration {
    let until_date = || httpdate::parse_http_date(value).ok()?.duration_since(now).ok();
    let pause = value.parse().ok().map(Duration::from_secs).or_else(until_date);
    pause.unwrap_or_default().min(LONGEST_RETRY_AFTER)
}

/// `body` is `None` if it was too large to read.
fn interpret(head: &Parts, body: Option<&[u8]>) -> Answer {
    let header = |name| head.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or("");
    let is_its =
        |it: &Encoding| header(CONTENT_TYPE).to_ascii_lowercase().starts_with(it.media_type());
    let encoding = [Encoding::Protobuf, Encoding::Json].into_iter().find(is_its);
    let shown = |words: String| text::safe(&format!("{words:.300}")).into_owned();
    let status = format!("the receiver answered {}", head.status);
    let Some(body) = body else {
        return Answer::Refused(format!("{status}, with more than {} MiB", ANSWER_BYTES >> 20));
    };
    // A server that does not speak OTLP may answer 200 or 400 to anything. If that moved the cursor,
    // the log would go nowhere.
    if head.status.is_success() {
        return match encoding.and_then(|encoding| otlp::partial_success(body, encoding)) {
            Some((rejected, words)) => Answer::Taken { rejected, words: shown(words) },
            None if body.is_empty() => Answer::Taken { rejected: 0, words: String::new() },
            None => Answer::Refused(format!("{status}, but not in OTLP; check the URL")),
        };
    }
    let words = encoding.and_then(|encoding| otlp::failure(body, encoding)).map(shown);
    let cause = match words.as_deref() {
        None | Some("") => status,
        Some(words) => format!("{status} ({words})"),
    };
    match head.status.as_u16() {
        400 if words.is_some() => Answer::BadData(cause),
        400 => Answer::Refused(format!("{cause}, but not in OTLP; check the URL and its scheme")),
        413 => Answer::TooLarge(cause),
        429 | 502..=504 => {
            Answer::Busy { cause, pause: retry_after(header(RETRY_AFTER), SystemTime::now()) }
        }
        _ => Answer::Refused(cause),
    }
}

struct Connection {
    sender: SendRequest<Full<Bytes>>,
    /// Dropping it closes the socket.
    _driver: JoinSet<hyper::Result<()>>,
}

pub struct Client<'a> {
    settings: &'a Settings,
    kept: Option<Connection>,
}

impl<'a> Client<'a> {
    pub fn new(settings: &'a Settings) -> Self {
        Self { settings, kept: None }
    }

    async fn connect(&self) -> Result<Connection> {
        let (host, port) = endpoint(&self.settings.url);
        let socket = TcpStream::connect((host.as_str(), port)).await?;
        socket.set_nodelay(true)?;
        let stream: Box<dyn Stream> = match &self.settings.tls {
            Some(tls) => Box::new(tls.connector()?.connect(host.try_into()?, socket).await?),
            None => Box::new(socket),
        };
        let (sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        Ok(Connection { sender, _driver: JoinSet::from_iter([connection]) })
    }

    fn request(&self, records: &[LogRecord]) -> Result<Request<Full<Bytes>>> {
        let Settings { url, headers, encoding, resource, .. } = self.settings;
        let mut body = otlp::request(resource, records, *encoding)?;
        if self.settings.is_compressed {
            let mut packer = GzEncoder::new(Vec::new(), flate2::Compression::fast());
            packer.write_all(&body)?;
            body = packer.finish()?;
        }
        let mut request = Request::new(Full::from(body));
        *request.method_mut() = Method::POST;
        *request.uri_mut() = url.path_and_query().cloned().map(Uri::from).unwrap_or_default();
        *request.headers_mut() = headers.clone();
        Ok(request)
    }

    async fn exchange(&mut self, request: Request<Full<Bytes>>) -> Result<Answer> {
        let mut kept = self.kept.take();
        if let Some(connection) = &mut kept
            && connection.sender.ready().await.is_err()
        {
            kept = None;
        }
        let mut connection = match kept {
            Some(connection) => connection,
            None => self.connect().await?,
        };
        let (head, body) = connection.sender.send_request(request).await?.into_parts();
        match Limited::new(body, ANSWER_BYTES).collect().await {
            Ok(body) => {
                self.kept = Some(connection);
                Ok(interpret(&head, Some(&body.to_bytes())))
            }
            Err(error) if error.is::<LengthLimitError>() => Ok(interpret(&head, None)),
            Err(error) => Err(anyhow::Error::from_boxed(error)),
        }
    }

    pub async fn send(&mut self, records: &[LogRecord]) -> Answer {
        let (settings, request) = (self.settings, self.request(records));
        let answer = async {
            let in_time = tokio::time::timeout(settings.timeout, self.exchange(request?)).await;
            in_time.ok().with_context(|| format!("no answer within {:?}", settings.timeout))?
        };
        answer.await.unwrap_or_else(|error: anyhow::Error| {
            let server = settings.url.authority().map_or("", |server| server.as_str());
            let cause = text::safe(&format!("cannot send to {server}: {error:#}")).into_owned();
            Answer::Busy { cause, pause: Duration::ZERO }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(status: u16, media_type: &str, body: Option<&[u8]>) -> Answer {
        let response = hyper::Response::builder().status(status).header(CONTENT_TYPE, media_type);
        interpret(&response.body(()).unwrap().into_parts().0, body)
    }

    #[test]
    fn only_the_four_statuses_of_the_specification_are_retried() {
        let is_retried =
            |status: &u16| matches!(answer(*status, "", Some(b"")), Answer::Busy { .. });
        assert_eq!(Vec::from_iter((200..600).filter(is_retried)), [429, 502, 503, 504]);
    }

    #[test]
    fn only_an_answer_in_otlp_moves_the_cursor() {
        let others = [
            (200, "Text/HTML; a=b", Some(&b"<p>"[..])),
            (200, "text/plain", Some(b"OK")),
            (200, "application/x-protobuf", Some(b"OK")),
            (200, "application/json", None),
            (400, "", Some(b"Client sent an HTTP request to an HTTPS server.")),
            (400, "", Some(b"")),
        ];
        for (status, kind, body) in others {
            assert!(matches!(answer(status, kind, body), Answer::Refused(_)), "{status} {kind}");
        }
        let taken = |rejected| Answer::Taken { rejected, words: String::new() };
        assert_eq!(answer(204, "", Some(b"")), taken(0));
        let partial = br#"{"partialSuccess": {"rejectedLogRecords": "2", "errorMessage": null}}"#;
        assert_eq!(answer(200, "application/json", Some(partial)), taken(2));
    }

    #[test]
    fn a_receivers_words_are_cut_and_stay_text() {
        let body = serde_json::json!({"message": format!("\n{}", "x".repeat(999))}).to_string();
        assert_eq!(
            answer(400, "application/json", Some(body.as_bytes())),
            Answer::BadData(format!(
                "the receiver answered 400 Bad Request (\\n{})",
                "x".repeat(299)
            ))
        );
    }

    #[test]
    fn retry_after_is_seconds_or_a_date_within_an_hour() {
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(60);
        let cases = [
            ("7", 7),
            ("Thu, 01 Jan 1970 00:01:30 GMT", 30),
            ("Thu, 01 Jan 1970 00:00:30 GMT", 0),
            ("18446744073709551615", 3600),
            ("-1", 0),
        ];
        for (value, seconds) in cases {
            assert_eq!(retry_after(value, now).as_secs(), seconds, "{value}");
        }
    }
}
