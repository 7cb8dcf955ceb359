//! Advice for what git was denied.

use std::path::Path;

use super::advisor::Advisor;
use super::folders::is_shared;
use crate::events::row::Row;

/// `path` as one word for a shell, which git takes for no pattern.
fn pathspec(path: &str) -> String {
    if path.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c)) {
        return path.into();
    }
    format!("':(literal){}'", path.replace('\'', r"'\''"))
}

fn is_in_repository(path: &str) -> bool {
    path.split('/').any(|name| name == ".git")
}

/// git goes on with a checkout when it cannot replace a file, and stops when it cannot make a
/// folder.
pub fn mend_checkout(row: &Row, advisor: &Advisor) -> Option<String> {
    let target = row.target();
    if row.program() != "git" || is_in_repository(target) || target.ends_with(".lock") {
        return None;
    }
    let path =
        Path::new(target).strip_prefix(&advisor.around.cwd).map_or(Some(target), Path::to_str);
    let mend = match row.action() {
        "unlink" | "create" | "symlink" => format!(
            "`git restore -- {}`, or remove the file if git no longer tracks it",
            pathspec(path?)
        ),
        "mkdir" => "`git switch --force BRANCH`, which also drops uncommitted changes".into(),
        _ => return None,
    };
    Some(format!("if this left a checkout half done, mend it outside with {mend}"))
}

/// For the part of a work tree that lies above the run's directory.
pub fn outside_the_run(row: &Row, advisor: &Advisor) -> Option<String> {
    let (target, around) = (Path::new(row.target()), &advisor.around);
    if row.program() != "git" || !row.op().starts_with("fs.") || target.starts_with(&around.cwd) {
        return None;
    }
    let top = advisor.work_tree_above().filter(|top| target.starts_with(top))?;
    let is_of_repository = target.starts_with(Path::new(top).join(".git"));
    if is_shared(top, around.home.as_deref()) {
        return is_of_repository.then(|| {
            format!("{top} is no project's folder, so its repository stays closed; run that step outside")
        });
    }
    if let Some(mend) = mend_checkout(row, advisor) {
        return Some(format!(
            "to let git change all of the work tree, start the run at its top; {mend}"
        ));
    }
    let profile = if advisor.has_profile("git") { "" } else { ", and `--profile git`" };
    (is_of_repository || row.op() == "fs.read").then(|| {
        format!(
            "start the run at the top of the work tree, or add \"${{GIT_WORK_TREE}}/**\" to fs.read \
             and \"${{GIT_WORK_TREE}}/.git/**\" to fs.write{profile}"
        )
    })
}
