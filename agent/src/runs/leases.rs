//! Compiling what a run holds, and leasing that to the kernel.

use std::rc::Rc;
use std::sync::Arc;

use beadle_authority::automaton::Automaton;
use beadle_authority::budget::Budget;
use beadle_authority::capability::Capability;
use beadle_authority::id::Id;
use beadle_authority::operation::Refusal;
use beadle_authority::pattern::{Pattern, path};
use beadle_authority::scope::Scope;
use beadle_authority::template::Name;
use beadle_common::rights;

use super::templates;
use crate::decide::{Capabilities, Run};
use crate::enforce::{Enforcer, Needs, guards};
use crate::events::error::{failed, spawn_blocking};
use crate::events::run::RunSpec;
use crate::sys::places::{Places, SHARE_SOCKET, TMPDIR_PREFIX};

/// What ends a run whose open files cannot be taken back.
pub(super) const REVOKED_IN_USE: &str = "the revocation of a file capability that it had used";

pub struct Leases {
    pub(super) places: Places,
    pub(super) capabilities: Rc<Capabilities>,
    pub(super) enforcer: Rc<dyn Enforcer>,
}

impl Leases {
    /// Compiles what a run holds, with its own and its ancestors' restrictions and Beadle's guards.
    pub async fn compile(
        &self,
        id: Id,
        spec: &RunSpec,
        parent: Option<&Run>,
        held: Vec<Arc<Capability>>,
    ) -> Result<Scope, Refusal> {
        self.enforcer.require_keepable(&spec.policy, &mut held.iter().map(|one| &one.grant))?;
        let above =
            || parent.into_iter().filter(|_| spec.serves.is_none()).flat_map(Run::delegators);
        let inherited = above().flat_map(|run| run.scope().held.clone()).collect();
        // No run can change its mounts, so those of the outermost launcher hold for all.
        let RunSpec { surroundings, launcher, policy, .. } =
            above().last().map_or(spec, |run| &run.spec);
        let tmpdir = &surroundings.tmpdir;
        let (home, is_container) = (surroundings.home.as_deref(), spec.container.is_some());
        let mut restrictions = if is_container {
            guards::container_restrictions(tmpdir)
        } else {
            let (state, lasting) = (&self.places.state, policy.state.as_ref());
            guards::restrictions(state, home, tmpdir, lasting, launcher.pid).map_err(failed)?
        };
        restrictions.extend(
            above()
                .map(|run| &run.spec)
                .chain([spec])
                .flat_map(|spec| spec.policy.restrictions.clone()),
        );
        let ceilings = spec.policy.ceiling_rules();
        let socket = if is_container { SHARE_SOCKET.into() } else { self.places.run_socket(id) };
        let socket = socket.to_string_lossy().into_owned();
        // A sub-run has more random names than its own two, so no other run would share its
        // template.
        let (tmpdir, folder) =
            (tmpdir.clone(), above().next().is_none().then(|| self.places.templates()));
        let _turn =
            if let Some(parent) = parent { Some(parent.turn_for_slow_work().await) } else { None };
        spawn_blocking(move || {
            let names = [
                Name { path: &tmpdir, digits: tmpdir.len().saturating_sub(TMPDIR_PREFIX.len()) },
                Name { path: socket.trim_end_matches(".sock"), digits: 2 * size_of::<Id>() },
            ];
            let names = &names[..if is_container { 1 } else { 2 }];
            let socket = Some(Pattern::Path(path::escape(&socket)));
            Scope::with_compiler(id, held, inherited, restrictions, ceilings, socket, |groups| {
                match folder {
                    Some(folder) => templates::compile(&folder, groups, names),
                    None => Automaton::of(groups),
                }
            })
        })
        .await
    }

    /// Compiles a delegated capability by itself, with the rates of those that it came from.
    pub async fn compile_delegated(
        &self,
        run: &Run,
        capability: Arc<Capability>,
    ) -> Result<Arc<Scope>, Refusal> {
        let parent = capability
            .token
            .parent_id
            .and_then(|parent| run.delegated.borrow().get(&parent).cloned());
        let (id, inherited) = (
            run.id,
            parent.map_or(Vec::new(), |parent| [&parent.held[..], &parent.inherited].concat()),
        );
        let _turn = run.turn_for_slow_work().await;
        spawn_blocking(move || {
            Scope::new(id, vec![capability], inherited, Vec::new(), None).map(Arc::new)
        })
        .await
    }

    fn needs_of(&self, run: &Run) -> Needs {
        let may_end = |one: &Arc<Capability>| {
            one.grant.rights().intersects(rights::CONTENT)
                && (one.token.ttl_ms.is_some() || self.capabilities.is_revoked(one))
        };
        Needs {
            counts_bytes: run.ledger.is_limited(&[Budget::FileBytes, Budget::Bytes]),
            rechecks_open_files: run.delegators().any(|run| run.scope().held.iter().any(may_end)),
            lists_programs: run.spec.policy.lists_programs(),
            listens: run
                .scope()
                .held
                .iter()
                .any(|one| one.grant.rights().intersects(rights::LISTEN)),
        }
    }

    /// Tells the kernel what the run may do now. If it cannot be told, the run is ended.
    pub async fn install(&self, run: &Rc<Run>) -> Result<(), Refusal> {
        // The run must not be released meanwhile.
        let Some(_task) = run.task(usize::MAX) else { return Ok(()) };
        let cells = self
            .capabilities
            .with_context(run, |context| beadle_authority::lease::encode(&run.scope(), context));
        let needs = self.needs_of(run);
        let installed = run.confinement.install_lease(&cells, needs);
        // Wakes the connections that rest on its capabilities.
        run.phase.send_modify(|_| ());
        let outcome = async { self.enforcer.prepare(installed?).await }.await;
        if outcome.is_err() {
            run.confinement.drop_lease();
            run.stop("a lease that could not be installed");
        }
        // During a halt it is kept as it stands, and `resume` ends it.
        if !self.enforcer.was_told_to_freeze()
            && run.confinement.settle().await
            && needs.rechecks_open_files
        {
            run.stop(REVOKED_IN_USE);
        }
        outcome
    }
}
