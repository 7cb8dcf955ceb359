//! Which denials the host's ceiling would make whatever the policy said. The hooks record no
//! cause, so this asks the ceiling again.

use std::cell::OnceCell;
use std::net::SocketAddr;

use beadle_authority::automaton::Automaton;
use beadle_authority::budget::Budget;
use beadle_authority::headroom::CeilingRules;
use beadle_authority::id::Id;
use beadle_authority::operation::{CEILING, Reason};
use beadle_authority::pattern::Subject;
use beadle_authority::policy::Effective;
use beadle_authority::scope::Scope;
use beadle_common::rights::{CONNECT, DNS, READ, Rights, WRITE};

use crate::events::row::{Cause, Row};
use crate::sys::places::{CEILING_FILE, FLEET_CEILING};

#[derive(Default)]
pub struct Ceilings {
    all: Vec<CeilingRules>,
    /// The budgets whose limit is theirs.
    capped: Vec<Budget>,
    has_fleets: bool,
    compiled: OnceCell<Option<Scope>>,
}

impl Ceilings {
    pub fn of(policy: &Effective) -> Self {
        let capped = Budget::ALL.iter().copied().filter(|budget| policy.is_capped(*budget));
        let has_fleets = policy.ceilings.iter().any(|one| one.0.file.ends_with(FLEET_CEILING));
        Self {
            all: policy.ceiling_rules(),
            has_fleets,
            capped: capped.collect(),
            ..Self::default()
        }
    }

    fn scope(&self) -> Option<&Scope> {
        let compile = || {
            let (run, all) = (Id::default(), self.all.clone());
            Scope::with_compiler(run, vec![], vec![], vec![], all, None, Automaton::of).ok()
        };
        self.compiled.get_or_init(compile).as_ref()
    }

    fn refusal_of(&self, row: &Row, (subject, right): (Subject, Rights)) -> Option<String> {
        let scope = self.scope()?;
        let refusal = |subject: &Subject, right| {
            let is_new = matches!(row.action(), "create" | "mkdir" | "mknod" | "symlink");
            scope.headroom(subject).require(right, is_new).err().map(|refusal| refusal.detail)
        };
        let target = row.target();
        if right == DNS {
            return refusal(&Subject::host(target, None), DNS);
        }
        let address = row.address().or(target.parse::<SocketAddr>().ok());
        if let Some(address) = address.filter(|_| right == CONNECT) {
            let by_address = scope.headroom(&Subject::address(address)).require(CONNECT, false);
            return match by_address {
                Err(denied) if denied.reason == Reason::Denied => Some(denied.detail),
                outcome => outcome.err().and(refusal(&subject, right)),
            };
        }
        let is_device = target.starts_with("/dev/") && !target.starts_with("/dev/shm/");
        let headroom = scope.headroom(&subject);
        let is_too_broad =
            is_device && right.intersects(READ | WRITE) && !headroom.named.contains(right);
        refusal(&subject, right)
            .or(is_too_broad.then(|| format!("{CEILING} does not name this device")))
    }

    fn cap_on(&self, row: &Row) -> Option<String> {
        let spent = row.detail().split(' ').next().unwrap_or_default();
        let is_meant = |budget: &&Budget| match row.cause() {
            Cause::Unstated => matches!(budget, Budget::FileBytes | Budget::Bytes),
            _ => [spent, row.target()].contains(&budget.name()),
        };
        let budget = self.capped.iter().find(is_meant)?.name();
        let detail =
            if row.detail().is_empty() { String::new() } else { format!("{}; ", row.detail()) };
        Some(format!("{detail}{CEILING} sets budgets.{budget}"))
    }

    /// `None` if a policy could allow it.
    pub fn explain(&self, row: &Row, request: Option<(Subject, Rights)>) -> Option<String> {
        let cause = match row.reason().filter(|_| !self.all.is_empty())? {
            _ if row.cause() == Cause::Ceiling => row.detail().into(),
            Reason::Missing | Reason::Denied
                if !matches!(row.action(), "socket" | "send" | "bind") =>
            {
                self.refusal_of(row, request?)?
            }
            Reason::Budget => self.cap_on(row)?,
            _ => return None,
        };
        let remedy = match (self.has_fleets, self.all.len()) {
            (false, _) => format!("only root can, in {CEILING_FILE}"),
            (true, 1) => "only `beadle fleet ceiling` can".into(),
            (true, _) => format!("only {CEILING_FILE} or `beadle fleet ceiling` can"),
        };
        Some(format!("{cause}; no policy or flag lifts that, {remedy}"))
    }

    /// Would a rule for HTTPS to the name that `row` looked up be void?
    pub fn close_https_for(&self, row: &Row) -> bool {
        let is_closed = |scope: &Scope| {
            scope.headroom(&Subject::host(row.target(), Some(443))).require(CONNECT, false).is_err()
        };
        !self.all.is_empty() && row.op() == "net.dns" && self.scope().is_some_and(is_closed)
    }
}
