//! Today's build against each release, as far as that needs no broker. See DEVELOPERS.md.

mod api;
mod pinned;

use std::fs;

use serde_json::Value;

use self::pinned::{keeps, releases};
use crate::support::Desk;

#[test]
fn every_released_command_and_flag_is_accepted() {
    let desk = Desk::new();
    // The words before `--help` are parsed, but nothing is done.
    let parse = |words: &str| desk.beadle(&Vec::from_iter(words.split(' ').chain(["--help"])));
    for unknown in
        ["no-such-command", "audit no-such-command", "run --no-such-flag", "ps --no-such-flag"]
    {
        assert_ne!(parse(unknown).status, 0, "`--help` hides the mistake in `beadle {unknown}`");
    }
    for release in releases() {
        for line in release.read("commands.txt").lines() {
            let output = parse(line);
            assert_eq!(output.status, 0, "{} took `beadle {line}`: {}", release.name, output.text);
        }
    }
}

#[test]
fn stored_logs_exports_archives_and_policies_give_the_answers_that_they_gave() {
    for release in releases() {
        let desk = Desk::new();
        release.unpack(desk.0.path());
        for line in release.read("answers.jsonl").lines() {
            let released: Value = serde_json::from_str(line).unwrap();
            let command = released["command"].as_str().unwrap();
            let output = desk.beadle(&Vec::from_iter(command.split(' ')));
            let rows = output
                .text
                .lines()
                .map(|row| serde_json::from_str(row).unwrap_or(Value::from(row)));
            assert!(
                released["exits"] == output.status && keeps(&rows.collect(), &released["rows"]),
                "{} gave {released}\nbut today's build exits {} with:\n{}",
                release.name,
                output.status,
                output.text
            );
        }
    }
}

#[test]
fn a_stored_log_exports_as_it_did_and_has_its_key() {
    for release in releases() {
        let desk = Desk::new();
        release.unpack(desk.0.path());
        let export = fs::read_to_string(desk.0.path().join("export.jsonl")).unwrap();
        assert!(
            desk.beadle(&["audit", "export"]).text == export,
            "the export of {} differs",
            release.name
        );
        assert_eq!(desk.beadle(&["key"]).text.trim(), release.notes()["public_key"]);
    }
}
