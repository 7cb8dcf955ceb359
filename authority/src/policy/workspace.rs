//! The built-in `workspace` policy.

use super::context::Context;
use super::fault::Fault;
use super::written::Policy;

/// What stands for its file in messages.
pub const WORKSPACE_NAME: &str = "built-in workspace policy";

/// The policy of a run that names none. `homes` are the host's home directories.
pub fn workspace(context: &Context, homes: &[String]) -> Result<Policy, Fault> {
    let policy = Policy::parse(WORKSPACE_NAME, include_bytes!("../../../policies/workspace.json"))?;
    let inside = format!("{}/", context.cwd.trim_end_matches('/'));
    let home =
        context.home.iter().chain(homes).find(|home| format!("{home}/").starts_with(&inside));
    let what = match home {
        _ if context.cwd == "/" => "the root directory",
        Some(home) if *home == context.cwd => "a home directory",
        Some(_) => "above a home directory",
        None => return Ok(policy),
    };
    let cause = format!(
        "{} is {what}, and the run could read and change all of it; change to the project's own directory, or give a \
         policy with --policy",
        context.cwd
    );
    Err(Fault { file: policy.file, line: 0, key: String::new(), cause })
}
