//! pjdfstest in a directory that the policy grants whole. `docs/security.md` explains the
//! differences.

use std::collections::BTreeMap;
use std::process::Command;

use crate::files::{on_disk, workspace};
use crate::support::Output;

const SETTINGS: &str = r#"
[features]
posix_fallocate = {}
rename_ctime = {}
utimensat = {}
utime_now = {}
[settings]
naptime = 0.02
[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"]]
"#;

/// By test: `ok`, `skipped` or `FAILED`.
fn verdicts(command: &mut Command) -> BTreeMap<String, String> {
    let text = Output::of(command).stdout;
    let verdict = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [name, verdict] if name.contains("::") => Some((name.into(), verdict.into())),
        _ => None,
    };
    text.lines().filter_map(verdict).collect()
}

#[test]
#[ignore = "slow"]
fn pjdfstest_sees_no_difference_but_the_lack_of_capabilities() {
    let lab = on_disk("conformance");
    lab.file("settings", SETTINGS);
    let suite = ["pjdfstest", "-c", "settings", "-p", &lab.dir];
    let under = |options: &[&str]| {
        verdicts(Command::new("setpriv").args(options).args(suite).current_dir(&lab.dir))
    };
    let (root, powerless) = (under(&[]), under(&["--securebits=+noroot", "--bounding-set=-all"]));
    let confined = verdicts(&mut lab.confined(&workspace(), &[], &suite));

    let count = |all: &BTreeMap<_, String>| {
        ["ok", "FAILED", "skipped"]
            .map(|kind| all.values().filter(|verdict| *verdict == kind).count())
    };
    let summary = format!(
        "passed, failed, skipped: root {:?}, powerless {:?}, confined {:?}",
        count(&root),
        count(&powerless),
        count(&confined)
    );
    assert!(count(&confined)[0] > 100 && confined.len() == root.len(), "{summary}");
    let differences = Vec::from_iter(
        confined
            .iter()
            .filter(|(name, verdict)| powerless[*name] != **verdict)
            .map(|(name, _)| name.as_str()),
    );
    assert_eq!(differences, [""; 0]);
}
