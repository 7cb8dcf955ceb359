//! The enforcers, by name.

use serde::{Deserialize, Serialize};

/// What was stored or answered with no name came from the eBPF enforcer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    #[default]
    Ebpf,
    Landlock,
}

impl Kind {
    pub fn name(self) -> &'static str {
        if self == Self::Ebpf { "ebpf" } else { "landlock" }
    }
}

/// The value of `--enforcer`.
#[derive(Clone, Copy, Debug, Default, PartialEq, clap::ValueEnum)]
pub enum Choice {
    /// The system's broker if there is one; else eBPF if it works; else Landlock
    #[default]
    Auto,
    Ebpf,
    Landlock,
}

impl Choice {
    pub fn kind(self) -> Option<Kind> {
        match self {
            Self::Auto => None,
            Self::Ebpf => Some(Kind::Ebpf),
            Self::Landlock => Some(Kind::Landlock),
        }
    }
}
