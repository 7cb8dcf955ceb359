//! The git repository in which a run starts, and how much of it a policy gets.

use super::context::Context;
use super::links::follow;
use super::written::{List, Policy, Written};

impl Context<'_> {
    /// The top of the work tree, or else the current directory.
    pub fn project(&self) -> &str {
        self.repository.as_ref().map_or(&self.cwd, |found| &found.work_tree)
    }

    /// Where the absolute `path` leads. `None` if a run could have made it, or a link on its way:
    /// in `project`, or in a directory that all runs share.
    pub fn locate_outside(&self, path: &str, project: Option<&str>) -> Option<String> {
        let followed = follow(self.files, path);
        let mut steps = followed.links.iter().map(|(link, _)| link).chain([&followed.target]);
        let is_planted = steps.any(|step| {
            self.is_claimable(step)
                || project.is_some_and(|top| format!("{step}/").starts_with(&format!("{top}/")))
        });
        (!is_planted).then(|| followed.target.clone())
    }
}

impl Policy {
    /// For a run that starts below the top of its work tree. git must read all of the tree to tell
    /// its status, and write `.git` to commit. What is denied here is denied at the top too.
    pub fn open_work_tree(&mut self, context: &Context) {
        if context.project() == context.cwd {
            return;
        }
        let at_top = |rule: &Written| {
            let rest = rule.text.strip_prefix("${CWD}")?;
            let rest = if rule.list == List::Write { "/.git/**" } else { rest };
            Some(Written { text: format!("${{GIT_WORK_TREE}}{rest}"), ..rule.clone() })
        };
        let wanted = |rule: &&Written| rule.list.denies() || rule.text == "${CWD}/**";
        self.rules.extend(Vec::from_iter(self.rules.iter().filter(wanted).filter_map(at_top)));
    }
}
