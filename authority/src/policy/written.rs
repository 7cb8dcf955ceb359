//! A policy as its file has it, before profiles, variables and links are resolved.

use beadle_common::rights::{self, Rights};

use super::effective::{Environment, Services};
use super::fault::Fault;
use super::proxy::Proxy;
use crate::budget::Budgets;
use crate::capability::Limits;
use crate::http;

/// Rules in one policy.
pub const MAX_RULES: usize = 25_000;

/// A list of rules in a policy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum List {
    Read,
    Write,
    Exec,
    /// For built-in profiles only: what the run itself made there.
    Own,
    Readonly,
    Deny,
    Dns,
    Connect,
    Ask,
    Listen,
    Unix,
    NetDeny,
    Tools,
    ToolsDeny,
    Models,
    Secrets,
}

impl List {
    pub fn key(self) -> &'static str {
        match self {
            Self::Read => "fs.read",
            Self::Write => "fs.write",
            Self::Exec => "fs.exec",
            Self::Own => "fs.own",
            Self::Readonly => "fs.readonly",
            Self::Deny => "fs.deny",
            Self::Dns => "net.dns",
            Self::Connect => "net.connect",
            Self::Ask => "net.ask",
            Self::Listen => "net.listen",
            Self::Unix => "net.unix",
            Self::NetDeny => "net.deny",
            Self::Tools => "tools.allow",
            Self::ToolsDeny => "tools.deny",
            Self::Models => "infer.models",
            Self::Secrets => "secrets",
        }
    }

    /// The list that allows one right.
    pub fn allowing(right: Rights) -> Option<Self> {
        Some(match right {
            rights::READ => Self::Read,
            rights::WRITE => Self::Write,
            rights::EXEC => Self::Exec,
            rights::DNS => Self::Dns,
            rights::CONNECT => Self::Connect,
            rights::LISTEN => Self::Listen,
            rights::UNIX => Self::Unix,
            rights::TOOL => Self::Tools,
            rights::INFER => Self::Models,
            rights::SECRET => Self::Secrets,
            _ => return None,
        })
    }

    pub(super) fn denies(self) -> bool {
        matches!(self, Self::Readonly | Self::Deny | Self::NetDeny | Self::ToolsDeny)
    }

    pub(super) fn holds_paths(self) -> bool {
        matches!(
            self,
            Self::Read
                | Self::Write
                | Self::Exec
                | Self::Own
                | Self::Readonly
                | Self::Deny
                | Self::Unix
        )
    }
}

/// A rule as it stands in the file.
#[derive(Clone, Debug, PartialEq)]
pub struct Written {
    pub list: List,
    pub text: String,
    pub limits: Limits,
    /// Its place in [`Policy::inputs`].
    pub source: usize,
    pub line: usize,
}

/// A key that is no list of rules, and its value or one of its values.
pub type Setting = (String, String);

/// A file or a flag that a policy was built from.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Input {
    pub name: String,
    /// The ways to it, none of which a run may change.
    pub paths: Vec<String>,
    pub has_password: bool,
}

/// A policy as written.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Policy {
    pub file: String,
    pub description: String,
    pub profiles: Vec<&'static str>,
    pub rules: Vec<Written>,
    /// Whether `fs.exec` is there, even if empty.
    pub exec_listed: bool,
    pub environment: Environment,
    pub services: Services,
    pub budgets: Budgets,
    pub needs_ebpf: bool,
    pub forbids_audit: bool,
    pub proxy: Option<Proxy>,
    /// `net.http`.
    pub http: Vec<http::Rule>,
    /// Each with its line. Empty once they are [loaded](Self::load).
    pub extends: Vec<(String, usize)>,
    pub inputs: Vec<Input>,
    /// What each input has set, in the order of merging.
    pub settings: Vec<(Setting, usize)>,
    /// The input that named each profile.
    pub named_by: Vec<(&'static str, usize)>,
}

impl Policy {
    pub fn source(&self, source: usize) -> &str {
        self.inputs.get(source).map_or(&self.file, |input| &input.name)
    }

    pub(super) fn fault_in(&self, rule: &Written, cause: String) -> Fault {
        let file = self.source(rule.source).into();
        Fault { file, line: rule.line, key: rule.list.key().into(), cause }
    }
}
