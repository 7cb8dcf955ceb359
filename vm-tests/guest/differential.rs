//! Both enforcers give the same outcomes and the same rows, for seeded policies and file operations.

use serde_json::{Value, json};

use crate::files::on_disk;
use crate::support::{Lab, Output, scatter};

const SEEDS: u64 = 10;
const STEPS: usize = 200;

const TREE: &str =
    "rm -rf t; mkdir -p t/a/a t/a/b t/b/a t/c; cd t; touch a/f a/g.txt a/a/f b/f b/a/g.txt f
    cp /bin/true a/x; ln -s ../b a/l; ln -s f b/l; ln -s gone c/l";
const FOLDERS: [&str; 9] = ["a", "a", "b", "c", "a/a", "a/b", "b/a", "a/l", "a/.."];
const NAMES: [&str; 9] = ["f", "f", "g.txt", "a", "b", "l", "x", "new", "f/"];
const GLOBS: [&str; 12] = [
    "**", "**", "a/**", "a/**", "b/**", "{b,c}/**", "*/f", "**/*.txt", "a/a/**", "*/*", "**/new",
    "c",
];
/// Each `@` is a path.
const OPERATIONS: [&str; 27] = [
    "read @",
    "read @",
    "write @",
    "open @ rw",
    "open @ rtrunc",
    "list @",
    "mkdir @",
    "mkdir @",
    "unlink @",
    "rmdir @",
    "rename @ @",
    "rename @ @",
    "rename @ @",
    "exchange @ @",
    "link @ @",
    "symlink f @",
    "symlink ../b @",
    "truncate @",
    "chmod @",
    "chown @",
    "times @",
    "setxattr @",
    "getxattr @",
    "listxattr @",
    "watch @",
    "fchmod @",
    "exec @",
];

struct Dice(u64);

impl Dice {
    fn roll(&mut self, sides: usize) -> usize {
        self.0 =
            self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        scatter(self.0 >> 20, sides as u64) as usize
    }

    fn pick(&mut self, among: &[&'static str]) -> &'static str {
        among[self.roll(among.len())]
    }

    fn globs(&mut self, among: &[&'static str], least: usize) -> Vec<String> {
        (0..least + self.roll(2)).map(|_| format!("${{CWD}}/t/{}", self.pick(among))).collect()
    }

    fn policy(&mut self) -> Value {
        let (read, write) = (self.globs(&GLOBS, 2), self.globs(&GLOBS, 2));
        json!({"fs": {"read": read, "write": write, "readonly": self.globs(&GLOBS[4..], 0), "deny": self.globs(&GLOBS[4..], 0)}})
    }

    fn step(&mut self) -> String {
        let words = self.pick(&OPERATIONS).split(' ').map(|word| match word {
            "@" => format!("t/{}/{}", self.pick(&FOLDERS), self.pick(&NAMES)),
            other => other.into(),
        });
        Vec::from_iter(words).join(" ")
    }
}

/// Each step's outcome, the rows about the tree, and the tree as it is left.
fn play(lab: &Lab, enforcer: &str, policy: &Value, steps: &[String]) -> [Vec<String>; 3] {
    lab.sh(TREE);
    let command = Vec::from_iter(["probe"].into_iter().chain(steps.iter().map(String::as_str)));
    let outcomes = Output::of(&mut lab.confined(policy, &["--enforcer", enforcer], &command)).ok();
    let outcomes = steps
        .iter()
        .zip(outcomes.lines())
        .map(|(step, outcome)| format!("{step}: {outcome}"))
        .collect();
    let mut rows = Vec::new();
    for row in
        lab.log("last").0.iter().filter(|row| row["target"].as_str().unwrap().starts_with(&lab.dir))
    {
        let fields = ["op", "action", "target", "from", "to", "verdict", "reason", "program"]
            .map(|name| row[name].to_string());
        // Repeats share a row only within a batch, which is a matter of time.
        rows.extend(std::iter::repeat_n(
            fields.join(" "),
            row["count"].as_u64().unwrap_or(1) as usize,
        ));
    }
    rows.sort();
    [
        outcomes,
        rows,
        lab.sh("find t -printf '%p %y %m %s %l\\n' | sort").lines().map(String::from).collect(),
    ]
}

fn count(lines: &[String], line: &str) -> usize {
    lines.iter().filter(|other| *other == line).count()
}

#[test]
fn both_enforcers_agree_on_random_policies_and_operations() {
    let hooked = on_disk("differential");
    let monitored = Lab { dir: hooked.dir.clone(), state: "/run/differential-state".into() };
    let (mut all_rows, mut differences) = (String::new(), String::new());
    for seed in 0..SEEDS {
        let mut dice = Dice(seed);
        let (policy, steps) = (dice.policy(), Vec::from_iter((0..STEPS).map(|_| dice.step())));
        let (ebpf, landlock) =
            (play(&hooked, "ebpf", &policy, &steps), play(&monitored, "landlock", &policy, &steps));
        for (ebpf, landlock) in ebpf.iter().zip(&landlock) {
            let beyond = |ours: &[String], theirs: &[String]| {
                Vec::from_iter(
                    ours.iter().filter(|line| count(ours, line) > count(theirs, line)).cloned(),
                )
            };
            if ebpf != landlock {
                let (ebpf, landlock) = (beyond(ebpf, landlock), beyond(landlock, ebpf));
                differences +=
                    &format!("seed {seed}, {policy}\neBPF: {ebpf:#?}\nLandlock: {landlock:#?}\n");
            }
        }
        all_rows += &ebpf[1].concat();
    }
    monitored.beadle(&["audit", "verify"]).ok();
    monitored.beadle(&["stop"]).ok();
    assert!(differences.is_empty(), "{differences}");
    for seen in ["allow", "E_CAP_MISSING", "E_POLICY_DENIED", "E_CAP_SCOPE", "rename", "exec"] {
        assert!(all_rows.contains(seen), "the seeds never gave {seen}");
    }
}
