//! A request's limit on its output: what it asks for, and the edits that lower it.

use beadle_authority::operation::{Reason, Refusal};
use beadle_authority::policy::fold_name;
use serde_json::Value;

use super::endpoint::Format;

const MIN_THINKING: u64 = 1024;
/// A limit that a model turns down is halved, but not below this.
const LOWEST_GUESS: u64 = 1024;

/// The path of a member, and its new value.
pub type Edit = (Vec<&'static str>, u64);

/// What is known of how a server takes a limit for one model.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Habits {
    /// The most that the model writes in one call.
    pub longest: u64,
    /// It keeps to that with no limit in the request.
    pub stops_by_itself: bool,
    /// It may ignore `max_completion_tokens`, as Ollama does.
    pub needs_max_tokens: bool,
}

impl Habits {
    /// `is_usual` for the API's own provider, as against a compatible server.
    pub fn assumed(format: Format, model: &str, is_usual: bool) -> Self {
        let longest = match format {
            Format::Gemini => 65_536,
            Format::Responses if model.contains("-pro") => 272_000,
            _ => 128_000,
        };
        Self {
            longest,
            stops_by_itself: is_usual && format != Format::Messages,
            needs_max_tokens: !is_usual && format == Format::Chat,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Limit {
    format: Format,
    /// The object that holds the fields, if that is not the request itself.
    holder: Option<&'static str>,
    /// Each field that is set, with its value unless that means no limit.
    stated: Vec<(&'static str, Option<u64>)>,
    /// The limit is for each of this many answers.
    pub choices: u64,
    thinking: Option<u64>,
}

/// The member that is spelled in one of these ways. Any other spelling, or a second one, could
/// count with one server and not with the next.
fn member<'a>(
    object: &'a Value,
    spellings: &[&'static str],
) -> Result<Option<(&'static str, &'a Value)>, Refusal> {
    let (name, mut found) = (fold_name(spellings[0]), None);
    for (key, value) in object.as_object().into_iter().flatten() {
        match spellings.iter().find(|spelling| *spelling == key) {
            Some(spelling) if found.is_none() => found = Some((*spelling, value)),
            _ if fold_name(key) != name => {}
            _ => {
                let cause =
                    format!("{key:.80} could be taken for {}; write only that", spellings[0]);
                return Err(Reason::Malformed.because(cause));
            }
        }
    }
    Ok(found)
}

/// Compatible servers take a negative number for no limit.
fn number(
    object: &Value,
    spellings: &[&'static str],
) -> Result<Option<(&'static str, Option<u64>)>, Refusal> {
    let Some((key, value)) = member(object, spellings)? else { return Ok(None) };
    match value.as_f64().filter(|number| number.fract() == 0.0) {
        Some(number) => Ok(Some((key, (number >= 0.0).then_some(number as u64)))),
        None if value.is_null() => Ok(Some((key, None))),
        None => Err(Reason::Malformed.because(format!("{key} must be a whole number"))),
    }
}

fn fields_of(format: Format) -> &'static [&'static [&'static str]] {
    match format {
        Format::Messages => &[&["max_tokens"]],
        Format::Chat => &[&["max_completion_tokens"], &["max_tokens"], &["n_predict"]],
        Format::Responses => &[&["max_output_tokens"]],
        Format::Gemini => &[&["maxOutputTokens", "max_output_tokens"]],
    }
}

impl Limit {
    pub fn of(format: Format, request: &Value) -> Result<Self, Refusal> {
        let (holder, object, choices): (_, _, &[_]) = if format == Format::Gemini {
            let found = member(request, &["generationConfig", "generation_config"])?;
            let (key, object) = found.unwrap_or(("generationConfig", &Value::Null));
            if !object.is_object() && !object.is_null() {
                return Err(Reason::Malformed.because(format!("{key} must be an object")));
            }
            (Some(key), object, &["candidateCount", "candidate_count"])
        } else {
            (None, request, &["n"])
        };
        let mut stated = Vec::new();
        for spellings in fields_of(format) {
            // In Chat Completions, a null in one field must not be filled in beside another.
            let is_set = |(key, _): &(&str, _)| format != Format::Chat || !object[key].is_null();
            stated.extend(number(object, spellings)?.filter(is_set));
        }
        let choices = number(object, choices)?.and_then(|(_, count)| count).unwrap_or(1).max(1);
        let thinking = request["thinking"]["budget_tokens"].as_u64();
        Ok(Self { format, holder, stated, choices, thinking })
    }

    /// Only Anthropic reads 0 as no output. Others read it as no limit.
    fn asked(&self) -> Option<u64> {
        let lowest = self.stated.iter().filter_map(|(_, value)| *value).min()?;
        Some(if self.format == Format::Messages { lowest } else { lowest.max(1) })
    }

    /// The limit that it gets where the budgets have room for it.
    pub fn wanted(&self, per_call: Option<u64>, habits: Habits) -> u64 {
        self.asked().unwrap_or(habits.longest).min(per_call.unwrap_or(u64::MAX))
    }

    /// The lowest limit that the provider would take.
    pub fn least(&self) -> u64 {
        let least = match self.format {
            Format::Messages if self.thinking.is_some() => MIN_THINKING + 1,
            Format::Responses => 16,
            _ => 1,
        };
        least.min(self.asked().unwrap_or(u64::MAX))
    }

    /// What must change for the request to keep to `limit`.
    pub fn edits(&self, limit: u64, habits: Habits) -> Vec<Edit> {
        if self.stated.is_empty() && habits.stops_by_itself && limit >= habits.longest {
            return Vec::new();
        }
        let has = |name: &str| self.stated.iter().any(|(key, _)| *key == name);
        let differing = self.stated.iter().filter(|(_, value)| *value != Some(limit));
        let mut keys = Vec::from_iter(differing.map(|(key, _)| *key));
        if self.stated.iter().all(|(key, _)| *key == "n_predict") {
            keys.push(fields_of(self.format)[0][0]);
        }
        if habits.needs_max_tokens && !has("max_tokens") {
            keys.push("max_tokens");
        }
        let path = |key| Vec::from_iter(self.holder.into_iter().chain([key]));
        let mut edits = Vec::from_iter(keys.into_iter().map(|key| (path(key), limit)));
        if self.asked() != Some(limit) && self.thinking.is_some_and(|thinking| thinking >= limit) {
            edits.push((vec!["thinking", "budget_tokens"], limit.saturating_sub(1)));
        }
        edits
    }

    /// What to assume instead, if `error` shows that the server turned down an edit of ours.
    pub fn learn(&self, limit: u64, habits: Habits, error: &str) -> Option<Habits> {
        let added_max_tokens =
            habits.needs_max_tokens && self.stated.iter().all(|(key, _)| *key != "max_tokens");
        let error = error.to_ascii_lowercase();
        let says = |words: &[&str]| words.iter().any(|word| error.contains(word));
        if added_max_tokens
            && says(&["max_tokens"])
            && says(&["max_completion_tokens"])
            && says(&["unsupported", "not supported", "both", "same time"])
        {
            return Some(Habits { needs_max_tokens: false, ..habits });
        }
        let is_guess = self.asked().is_none() && !self.edits(limit, habits).is_empty();
        let is_meant = says(&[
            &limit.to_string(),
            "max_tokens",
            "_completion_tokens",
            "_output_tokens",
            "maxoutputtokens",
        ]);
        (is_guess && is_meant && limit > LOWEST_GUESS.max(self.least() * 2)).then(|| Habits {
            longest: limit.next_power_of_two() / 2,
            stops_by_itself: false,
            ..habits
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn edits(format: Format, request: Value, room: u64, is_usual: bool) -> String {
        let (limit, habits) =
            (Limit::of(format, &request).unwrap(), Habits::assumed(format, "m", is_usual));
        let edits = limit.edits(limit.wanted(None, habits).min(room), habits).into_iter();
        Vec::from_iter(edits.map(|(path, value)| format!("{}={value}", path.join(".")))).join(" ")
    }

    #[test]
    fn only_what_must_change_does() {
        use Format::{Chat, Gemini, Messages, Responses};
        let thinking = json!({"max_tokens": 9000, "thinking": {"budget_tokens": 8000}});
        for (format, request, room, is_usual, expected) in [
            (Messages, json!({"max_tokens": 900}), 70, true, "max_tokens=70"),
            (Messages, json!({"max_tokens": 9}), 70, true, ""),
            (Messages, json!({"max_tokens": 0}), 70, true, ""),
            (Messages, thinking, 2000, true, "max_tokens=2000 thinking.budget_tokens=1999"),
            (Responses, json!({}), 5_000_000, true, ""),
            (Responses, json!({}), 5_000_000, false, "max_output_tokens=128000"),
            (Responses, json!({}), 90_000, true, "max_output_tokens=90000"),
            (Chat, json!({"max_tokens": null}), 70, true, "max_completion_tokens=70"),
            (Chat, json!({}), 70, false, "max_completion_tokens=70 max_tokens=70"),
            (Chat, json!({"max_completion_tokens": 7}), 70, false, "max_tokens=7"),
            (Chat, json!({"max_tokens": 7, "n_predict": -1}), 70, false, "n_predict=7"),
            (Chat, json!({"max_tokens": 0}), 70, false, "max_tokens=1"),
            (Gemini, json!({}), 70, true, "generationConfig.maxOutputTokens=70"),
            (
                Gemini,
                json!({"generation_config": {"max_output_tokens": 99}}),
                70,
                true,
                "generation_config.max_output_tokens=70",
            ),
        ] {
            assert_eq!(edits(format, request.clone(), room, is_usual), expected, "{request}");
        }
    }

    #[test]
    fn a_limit_that_servers_could_read_differently_is_refused() {
        for request in
            [json!({"max_tokenſ": 9}), json!({"MAX_TOKENS": 9}), json!({"n": "9"}), json!({"N": 9})]
        {
            assert!(Limit::of(Format::Chat, &request).is_err(), "{request}");
        }
        let twice = json!({"generationConfig": {}, "generation_config": {}});
        assert!(Limit::of(Format::Gemini, &twice).is_err());
    }

    #[test]
    fn only_our_own_guesses_are_taken_back() {
        let habits = Habits::assumed(Format::Chat, "m", false);
        let learn = |request: Value, error| {
            Limit::of(Format::Chat, &request).unwrap().learn(128_000, habits, error)
        };
        let too_large = "max_tokens is too large: 128000";
        assert_eq!(learn(json!({}), too_large).unwrap().longest, 65_536);
        assert_eq!(learn(json!({"max_tokens": 128_000}), too_large), None);
        assert_eq!(learn(json!({}), "messages is empty"), None);
        let renamed = "Unsupported parameter: 'max_tokens'. Use 'max_completion_tokens' instead.";
        assert!(!learn(json!({}), renamed).unwrap().needs_max_tokens);
    }
}
