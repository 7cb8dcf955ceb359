//! Messages that wait for a client or a server to read them. They count against the run's quota.

use beadle_authority::operation::Refusal;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;

use crate::decide::{MemoryQuota, MemoryShare};
use crate::services::tools::json::Json;
use crate::services::tools::messages::{SERVER_FAILED, error};

pub struct QueuedMessage {
    line: Vec<u8>,
    shares: Vec<MemoryShare>,
}

fn encode(message: &Json) -> Vec<u8> {
    format!("{message}\n").into_bytes()
}

impl QueuedMessage {
    pub fn new(message: &Json, quota: &MemoryQuota) -> Result<Self, Refusal> {
        let (line, mut share) = (encode(message), quota.share());
        share.grow(line.len()).map(|()| Self { line, shares: vec![share] })
    }

    /// An answer that finds no room becomes an error.
    pub fn answer(message: &Json, quota: &MemoryQuota) -> Self {
        Self::new(message, quota).unwrap_or_else(|refusal| Self {
            line: encode(&error(&message["id"], SERVER_FAILED, refusal)),
            shares: Vec::new(),
        })
    }

    pub fn batch(parts: Vec<Self>) -> Self {
        let lines = Vec::from_iter(parts.iter().map(|part| part.line.trim_ascii_end()));
        let line = [&b"["[..], &lines.join(&b','), b"]\n"].concat();
        Self { line, shares: parts.into_iter().flat_map(|part| part.shares).collect() }
    }
}

pub async fn write_all(
    mut queue: mpsc::Receiver<QueuedMessage>,
    mut stream: impl AsyncWrite + Unpin,
) {
    while let Some(parcel) = queue.recv().await
        && stream.write_all(&parcel.line).await.is_ok()
    {}
}

#[test]
fn answers_that_nobody_reads_fill_the_quota_and_no_more() {
    let (quota, message) =
        (MemoryQuota::default(), serde_json::json!({"id": 7, "result": "x".repeat(1 << 20)}));
    let (value, message) = (message.clone(), Json::from(message));
    let mut rest = quota.share();
    rest.grow(253 << 20).unwrap();
    let batch = QueuedMessage::batch(Vec::from_iter(
        (0..3).map(|_| QueuedMessage::answer(&message, &quota)),
    ));
    let answers: Vec<serde_json::Value> = serde_json::from_slice(&batch.line).unwrap();
    assert_eq!(answers[..2], [value.clone(), value]);
    assert!(answers[2]["id"] == 7 && answers[2]["error"].to_string().contains("E_LIMIT"));
    assert!(QueuedMessage::new(&message, &quota).is_err());
    drop(batch);
    assert!(QueuedMessage::new(&message, &quota).is_ok());
}
