//! `beadle policy show`.

use anyhow::Result;
use beadle_authority::headroom::Cut;
use beadle_authority::policy::{Entry, Layer};

use super::output::{self, Format, say};

/// Longer values push their own line's end out, and no other's.
const WIDEST_VALUE: usize = 56;

fn notes(entry: &Entry) -> String {
    let limits = entry.limits;
    let notes = [
        limits.ttl_ms.map(|ms| format!("for {ms} ms")),
        limits.rate_limit.map(|uses| format!("{uses} in {} ms", limits.window_ms())),
        limits.mediate.then(|| "mediated".into()),
        limits.approve.then(|| "after approval".into()),
        entry.except.as_ref().map(|pattern| format!("except {pattern}")),
        entry.ceiling.map(|cut| {
            format!("{} by the ceiling", if cut == Cut::Closed { "closed" } else { "narrowed" })
        }),
    ];
    notes.into_iter().flatten().map(|note| format!("; {note}")).collect()
}

pub fn print(entries: &[Entry], format: Format) -> Result<()> {
    if format.json {
        return entries.iter().try_for_each(output::json);
    }
    for layer in entries.chunk_by(|one, next| one.layer == next.layer) {
        say(match layer[0].layer {
            Layer::Policy => "The policy:",
            Layer::Guard => "Beadle's guards, which no rule lifts:",
            Layer::Ceiling => "The host's ceiling, which each access needs too:",
        })?;
        let widest = |text: fn(&Entry) -> &String| {
            layer.iter().map(|entry| text(entry).chars().count()).max().unwrap_or(0)
        };
        let (keys, values) = (widest(|it| &it.key), widest(|it| &it.value).min(WIDEST_VALUE));
        for entry in layer {
            let Entry { key, value, from, line, .. } = entry;
            let line = line.map_or(String::new(), |line| format!(":{line}"));
            say(format!("  {key:keys$}  {value:values$}  {from}{line}{}", notes(entry)))?;
        }
    }
    Ok(())
}
