//! A tool call's arguments. Long ones are hashed and freed off the broker's thread.

use std::rc::Rc;
use std::sync::Arc;

use beadle_authority::operation::Refusal;
use serde::Deserialize;
use serde_json::Value;

use super::json::Json;
use crate::decide::Run;
use crate::events::error::spawn_blocking;

/// To the person who approves the call.
const MAX_SHOWN: usize = 64 << 10;
/// Arguments within this many bytes, with [`VALUE_COST`] for each value, take under a millisecond.
const SHORT: usize = 64 << 10;
const VALUE_COST: usize = 32;

#[derive(Deserialize)]
#[serde(from = "Value")]
pub struct Arguments {
    /// `None` only while it is dropped.
    value: Option<Arc<Json>>,
    is_long: bool,
}

/// What is left of `room` after `value`. It stops as soon as nothing is.
fn room_after(room: usize, value: &Json) -> Option<usize> {
    let room = room.checked_sub(VALUE_COST)?;
    match value {
        Json::Array(items) => items.iter().try_fold(room, room_after),
        Json::Object(fields) => fields.iter().try_fold(room, |room, (key, inner)| {
            room_after(room.checked_sub(key.as_str().len())?, inner)
        }),
        _ => room.checked_sub(value.as_str().or(value.as_literal()).map_or(0, str::len)),
    }
}

/// What a decision needs to know of a call's arguments.
pub struct Summary {
    pub hash: String,
    /// The hash is of their RFC 8785 form.
    pub is_canonical: bool,
    /// The text for an approver.
    pub shown: String,
}

fn show(value: &Json) -> String {
    let text = format!("{value:#}");
    match text.split_at(text.floor_char_boundary(MAX_SHOWN)) {
        (_, "") => text,
        (shown, hidden) => {
            format!("WARNING: the last {} bytes are not shown: {shown}", hidden.len())
        }
    }
}

impl Arguments {
    pub fn value(&self) -> &Json {
        static DROPPED: Json = Json::Null;
        self.value.as_deref().unwrap_or(&DROPPED)
    }

    async fn examine<T: Send + 'static>(
        &self,
        run: Option<&Rc<Run>>,
        work: fn(&Json) -> Result<T, Refusal>,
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
        self.examine(run, |value| Ok(value.hash())).await
    }

    pub async fn summary(&self, run: &Rc<Run>) -> Result<Summary, Refusal> {
        self.examine(Some(run), |value| {
            let is_canonical = value.has_canonical_form();
            Ok(Summary { hash: value.hash(), is_canonical, shown: show(value) })
        })
        .await
    }
}

impl From<Value> for Arguments {
    fn from(value: Value) -> Self {
        Json::from(value).into()
    }
}

impl From<Json> for Arguments {
    fn from(value: Json) -> Self {
        Self { is_long: room_after(SHORT, &value).is_none(), value: Some(Arc::new(value)) }
    }
}

impl Default for Arguments {
    fn default() -> Self {
        Json::object([]).into()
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
    use serde_json::json;
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    for (value, is_long) in [(json!({"a": [1]}), false), (json!({"a": vec![1; 40_000]}), true)] {
        let arguments = Arguments::from(value.clone());
        assert_eq!(
            (arguments.is_long, show(arguments.value()).starts_with("WARNING")),
            (is_long, is_long)
        );
        assert_eq!(
            runtime.block_on(arguments.hash(None)).unwrap(),
            hex::encode(beadle_authority::canonical::hash(&value).unwrap())
        );
    }
}
