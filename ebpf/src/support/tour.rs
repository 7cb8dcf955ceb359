//! Finding a file among the current task's own mounts. A unix socket knows only the mount through
//! which it was bound, and a container reaches it through another.

use beadle_common::layout::Field;

use super::kernel::{AGAIN, STOP, current_task, fresh, offset, peek, peek_at, repeat};
use super::path::Place;
use super::scratch::{Scratch, verified_once};

/// Mounts, and names above the file in each, that one tour looks at.
const MAX_STEPS: u32 = 1 << 16;

// A tour keeps its state in the scratch buffer's walk, which is not under way meanwhile:
// - `from` is the file, with the last mount that was seen to show it;
// - `at.mount` is the `struct mount` in hand, and `at.dentry` a name above the file, or 0;
// - `search.wanted` is the next link in that mount's list of children, and `search.found` the top.
extern "C" fn step(_: u32, scratch: &mut &mut Scratch) -> u64 {
    let Scratch { walk, search, .. } = &mut **scratch;
    let Place { dentry, mount } = walk.at;
    if dentry != 0 {
        let shown = mount.wrapping_add(offset(Field::MountVfsmount));
        if dentry == peek::<u64>(shown, Field::VfsmountRoot) {
            walk.from.mount = shown;
        }
        let parent: u64 = peek(dentry, Field::DentryParent);
        walk.at.dentry = if parent == dentry { 0 } else { parent };
    } else if search.wanted != mount.wrapping_add(offset(Field::MountChildren)) {
        let child = search.wanted.wrapping_sub(offset(Field::MountSibling));
        walk.at = Place { dentry: walk.from.dentry, mount: child };
        search.wanted = peek(child, Field::MountChildren);
    } else if mount != search.found {
        search.wanted = peek(mount, Field::MountSibling);
        walk.at.mount = peek(mount, Field::MountParent);
    } else {
        return STOP;
    }
    AGAIN
}

verified_once! {
    /// Gives the file of the last walk the last of the task's mounts that shows it, or 0.
    pub fn find_own_mount(scratch: &mut Scratch) {
        let fs: u64 = peek(current_task(), Field::TaskFs);
        let root = Place::of_path(fs.wrapping_add(offset(Field::FsRoot)));
        let top = root.mount.wrapping_sub(offset(Field::MountVfsmount));
        scratch.walk.from.mount = 0;
        scratch.walk.at = Place { dentry: fresh(&scratch.walk.from.dentry), mount: top };
        scratch.search.found = top;
        scratch.search.wanted = peek_at(top.wrapping_add(offset(Field::MountChildren)));
        repeat(MAX_STEPS, scratch, step);
    }
}
