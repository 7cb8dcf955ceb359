//! A tool call's arguments. Long ones are hashed and freed off the broker's thread.

use std::rc::Rc;
use std::sync::Arc;

use beadle_authority::canonical;
use beadle_authority::operation::Refusal;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::decide::Run;
use crate::events::error::{failed, spawn_blocking};

/// To the person who approves the call.
const MAX_SHOWN: usize = 64 << 10;
/// Arguments within this many bytes, with [`VALUE_COST`] for each value, take under a millisecond.
const SHORT: usize = 64 << 10;
const VALUE_COST: usize = 32;

#[derive(Deserialize)]
#[serde(from = "Value")]
pub struct Arguments {
    /// `None` only while it is dropped.
    value: Option<Arc<Value>>,
    is_long: bool,
}

/// What is left of `room` after `value`. It stops as soon as nothing is.
fn room_after(room: usize, value: &Value) -> Option<usize> {
    let room = room.checked_sub(VALUE_COST)?;
    match value {
        Value::String(text) => room.checked_sub(text.len()),
        Value::Array(items) => items.iter().try_fold(room, room_after),
        Value::Object(fields) => fields
            .iter()
            .try_fold(room, |room, (key, inner)| room_after(room.checked_sub(key.len())?, inner)),
        _ => Some(room),
    }
}

fn hash(value: &Value) -> Result<String, Refusal> {
    canonical::hash(value).map(hex::encode).map_err(failed)
}

fn show(value: &Value) -> String {
    let text = value.to_string();
    match text.split_at(text.floor_char_boundary(MAX_SHOWN)) {
        (_, "") => text,
        (shown, hidden) => {
            format!("WARNING: the last {} bytes are not shown: {shown}", hidden.len())
        }
    }
}

impl Arguments {
    pub fn value(&self) -> &Value {
        self.value.as_deref().unwrap_or(&Value::Null)
    }

    async fn examine<T: Send + 'static>(
        &self,
        run: Option<&Rc<Run>>,
        work: fn(&Value) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let Some(value) = self.value.clone().filter(|_| self.is_long) else {
            return work(self.value());
        };
        match run {
            Some(run) => run.in_turn(move || work(&value)).await,
            None => spawn_blocking(move || work(&value)).await,
        }
    }

    /// In hex. `run` is the caller's, if it is in one.
    pub async fn hash(&self, run: Option<&Rc<Run>>) -> Result<String, Refusal> {
        self.examine(run, hash).await
    }

    /// The hash, and the text for an approver.
    pub async fn hash_and_show(&self, run: &Rc<Run>) -> Result<(String, String), Refusal> {
        self.examine(Some(run), |value| Ok((hash(value)?, show(value)))).await
    }
}

impl From<Value> for Arguments {
    fn from(value: Value) -> Self {
        Self { is_long: room_after(SHORT, &value).is_none(), value: Some(Arc::new(value)) }
    }
}

impl Default for Arguments {
    fn default() -> Self {
        json!({}).into()
    }
}

impl Drop for Arguments {
    fn drop(&mut self) {
        if self.is_long
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let value = self.value.take();
            runtime.spawn_blocking(|| drop(value));
        }
    }
}

#[test]
fn long_arguments_hash_as_short_ones_do() {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    for (value, is_long) in [(json!({"a": [1]}), false), (json!({"a": vec![1; 40_000]}), true)] {
        let arguments = Arguments::from(value.clone());
        assert_eq!((arguments.is_long, show(&value).starts_with("WARNING")), (is_long, is_long));
        assert_eq!(runtime.block_on(arguments.hash(None)).unwrap(), hash(&value).unwrap());
    }
}
