//! What no policy can open.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use beadle_authority::capability::{Restriction, Rule};
use beadle_authority::pattern::{Pattern, path};
use beadle_authority::policy::State;
use beadle_common::guard::{IN_RUNTIME, IN_TMPDIR, MAX_STEPS, Node, OWN_PROC_FILES, Step};
use beadle_common::rights::{CONTENT, LINK, Rights, WRITE};
use sha2::{Digest, Sha256};

use crate::sys::mounts::Mounts;
use crate::sys::places::{
    BPFFS, DEFAULT_STATE_DIR, PROJECTS_DIR, PROJECTS_NAME, RUNTIME, SETTINGS_DIR, SHARE,
    TMPDIR_PREFIX, USER_STATE_DIR, resolve_existing,
};

/// Character devices that take a disk's own commands.
const DISKS: [&str; 5] =
    ["/dev/sg[0-9]*", "/dev/ng[0-9]*", "/dev/nvme[0-9]*", "/dev/mtd[0-9]*", "/dev/bsg/*"];

/// An upgrade replaces the file under a running broker, and the new one needs the guard.
pub fn binary() -> Option<PathBuf> {
    let path = std::env::current_exe().ok()?;
    Some(
        path.to_str()
            .and_then(|path| path.strip_suffix(" (deleted)"))
            .map_or(path.clone(), PathBuf::from),
    )
}

/// Our table of mounts, and that of `launcher` if it has another namespace.
fn listings(launcher: u32) -> Result<(String, Option<String>)> {
    let read = |process: &str| {
        let path = format!("/proc/{process}/mountinfo");
        let bytes =
            fs::read(&path).with_context(|| format!("cannot read the table of mounts {path}"))?;
        anyhow::Ok(String::from_utf8_lossy(&bytes).into_owned())
    };
    let (namespace, launcher) = (
        |process: &str| fs::read_link(format!("/proc/{process}/ns/mnt")).ok(),
        launcher.to_string(),
    );
    Ok((
        read("self")?,
        (namespace("self") != namespace(&launcher)).then(|| read(&launcher)).transpose()?,
    ))
}

fn guard(
    key: &str,
    rights: Rights,
    patterns: Vec<Pattern>,
    except: Option<Pattern>,
) -> Restriction {
    Restriction {
        key: key.into(),
        rule: Rule { rights, patterns, own: false },
        except,
        origin: None,
    }
}

fn glob(glob: &str) -> Pattern {
    Pattern::Path(glob.into())
}

fn of_the_kernel() -> [Restriction; 3] {
    [
        guard("a whole disk", CONTENT | LINK, DISKS.map(glob).into(), None),
        // The hooks seal these file systems wherever they are mounted. This is for `policy explain`
        // and `fs.open`.
        guard(
            "the kernel's settings",
            WRITE | LINK,
            vec![glob("/sys/**"), glob("/proc/**")],
            Some(glob(&format!("/proc/self/**/{{{}}}", OWN_PROC_FILES.join(",")))),
        ),
        guard("the host's message queues", CONTENT | LINK, vec![glob("/dev/mqueue/**")], None),
    ]
}

fn other_tmpdirs(all: Vec<Pattern>, own: &str) -> Restriction {
    guard("another run's TMPDIR", CONTENT | LINK, all, Some(glob(&(path::escape(own) + "/**"))))
}

/// The guards of a run whose outermost ancestor has `tmpdir` and `lasting`. They cover bind mounts too.
pub fn restrictions(
    state: &Path,
    home: Option<&str>,
    tmpdir: &str,
    lasting: Option<&State>,
    launcher: u32,
) -> Result<Vec<Restriction>> {
    let (ours, theirs) = listings(launcher)?;
    let (ours, theirs) = (Mounts::parse(&ours), theirs.as_deref().map(Mounts::parse));
    let below = |root: &Path, rest: &str| {
        let aliases = ours.aliases(&resolve_existing(root), theirs.as_ref().unwrap_or(&ours));
        // A byte that is not UTF-8 cannot be written in a glob, so it matches like any other.
        let glob = |alias: &PathBuf| {
            path::escape(&alias.to_string_lossy()).replace(char::REPLACEMENT_CHARACTER, "*") + rest
        };
        Vec::from_iter(aliases.iter().map(glob).map(Pattern::Path))
    };
    // Its user may have another broker, too.
    let users = home.map(|home| Path::new(home).join(USER_STATE_DIR));
    let mut own = vec![state, Path::new(DEFAULT_STATE_DIR), Path::new(RUNTIME), Path::new(BPFFS)];
    own.extend(users.as_deref());
    let mut tmpdirs = below(Path::new("/tmp"), &format!("{}*/**", &TMPDIR_PREFIX["/tmp".len()..]));
    tmpdirs.push(glob(&format!("{TMPDIR_PREFIX}*/**")));
    tmpdirs.dedup();
    // The usual homes too: the run may be root's, or have been given another `HOME`.
    let mut projects =
        Vec::from(["/home/*", "/root"].map(|home| glob(&format!("{home}/{PROJECTS_DIR}/**"))));
    // `XDG_STATE_HOME` moves them. The launcher knows where, and a user's own broker lies beside them.
    let mut roots = Vec::from_iter(home.map(|home| Path::new(home).join(PROJECTS_DIR)));
    roots.extend(lasting.and_then(|own| Path::new(&own.folder).parent()).map(Path::to_owned));
    roots.push(state.with_file_name(PROJECTS_NAME));
    roots.dedup();
    projects.extend(roots.iter().flat_map(|root| below(root, "/**")));
    let mut all = vec![
        guard(
            "Beadle's own state",
            CONTENT | LINK,
            own.iter().flat_map(|root| below(root, "/**")).collect(),
            None,
        ),
        guard(
            "Beadle's own binary",
            WRITE | LINK,
            below(&binary().unwrap_or(state.into()), "/**"),
            None,
        ),
        guard("Beadle's own settings", WRITE | LINK, below(Path::new(SETTINGS_DIR), "/**"), None),
        guard(
            "the STATE of another project or profile",
            CONTENT | LINK,
            projects,
            lasting.and_then(State::pattern),
        ),
        other_tmpdirs(tmpdirs, tmpdir),
    ];
    all.splice(3..3, of_the_kernel());
    Ok(all)
}

/// The guards of a container. Its paths are not the host's, so the [`Tree`] knows this broker's files
/// there, but for two names that it leaves to the lease. Users' files are known by their names.
pub fn container_restrictions(tmpdir: &str) -> Vec<Restriction> {
    let runtime = || vec![glob(&format!("{RUNTIME}/**"))];
    let shared = format!("{SHARE}/{{bin/*,lib:,lib/*,.beadle-certificates.*}}");
    let users = [USER_STATE_DIR, PROJECTS_NAME].map(|name| glob(&format!("/**/{name}/**")));
    let own = [
        guard("a user's broker, or a project's STATE", CONTENT | LINK, users.into(), None),
        guard("Beadle's own state", CONTENT, runtime(), Some(glob(&shared))),
        guard("Beadle's own binary", WRITE | LINK, runtime(), None),
        other_tmpdirs(vec![glob(&format!("{TMPDIR_PREFIX}*/**"))], tmpdir),
    ];
    own.into_iter().chain(of_the_kernel()).collect()
}

/// Beadle's own files by their paths within their file systems, which no mount changes.
#[derive(Default)]
pub struct Tree(pub(super) BTreeMap<Step, Node>);

/// The names from the root of a file system down to `path`. The root's own is empty.
fn names(path: &Path) -> impl Iterator<Item = &[u8]> {
    path.iter().map(|name| if name == "/" { &[][..] } else { name.as_bytes() })
}

impl Tree {
    pub fn of(state: &Path) -> Result<Self> {
        let (listing, _) = listings(std::process::id())?;
        let (mounts, mut tree) = (Mounts::parse(&listing), Self::default());
        let roots = [
            (state.into(), CONTENT, 0),
            (DEFAULT_STATE_DIR.into(), CONTENT, 0),
            (BPFFS.into(), CONTENT, 0),
            (binary().unwrap_or(state.into()), WRITE, 0),
            (SETTINGS_DIR.into(), WRITE, 0),
            (RUNTIME.into(), CONTENT, IN_RUNTIME),
            (TMPDIR_PREFIX.into(), CONTENT, IN_TMPDIR),
        ];
        for (root, rights, exception) in roots {
            let real = root.ancestors().find_map(|above| {
                Some(above.canonicalize().ok()?.join(root.strip_prefix(above).ok()?))
            });
            // The hooks leave these two to the lease only under their usual paths. In a chroot, the
            // table may show no mount for a path.
            let real = real.filter(|real| exception == 0 || *real == root);
            let Some((real, (device, inner))) =
                real.as_ref().zip(real.as_ref().and_then(|real| mounts.locate(real)))
            else {
                continue;
            };
            ensure!(
                names(&inner).count() <= MAX_STEPS,
                "cannot guard {}: it lies more than {MAX_STEPS} folders deep; move it up",
                root.display()
            );
            tree.add(device, &inner, rights | LINK, exception);
            // The folders on the way to it lie in other file systems too, if one is a mount point.
            for (folder, name) in
                real.ancestors().filter_map(|above| above.parent().zip(above.file_name()))
            {
                if let Some((device, inner)) = mounts.locate(folder) {
                    tree.add(device, &inner.join(name), Rights::empty(), 0);
                }
            }
        }
        Ok(tree)
    }

    fn add(&mut self, device: u32, path: &Path, sealed: Rights, exception: u16) {
        let (mut parent, mut names) = (0, names(path).peekable());
        while let Some(name) = names.next() {
            let step = Step::new(device, parent, name);
            // The same in every broker, so that one can write over the last one's tree while it is
            // in use.
            let fresh = || Node { id: node_id(&step), sealed: 0, exception: 0 };
            let node = self.0.entry(step).or_insert_with(fresh);
            if names.peek().is_none() {
                (node.sealed, node.exception) =
                    (node.sealed | sealed.bits(), node.exception | exception);
            }
            parent = node.id;
        }
    }

    fn sealed(&self, device: u32, path: &Path) -> Rights {
        let mut parent = 0;
        for name in names(path) {
            match self.0.get(&Step::new(device, parent, name)) {
                Some(node) if node.sealed == 0 => parent = node.id,
                Some(node) => return Rights::from_bits_retain(node.sealed),
                None => return Rights::empty(),
            }
        }
        // A directory that leads to a guarded file must keep its name.
        LINK
    }

    /// What the hooks would seal on what the process `viewer` calls `path`, which has no links.
    pub fn sealed_on(&self, viewer: u32, path: &Path) -> Result<Rights> {
        if path.as_os_str().as_bytes().starts_with(TMPDIR_PREFIX.as_bytes()) {
            return Ok(Rights::empty());
        }
        let (ours, theirs) = listings(viewer)?;
        let located = Mounts::parse(theirs.as_ref().unwrap_or(&ours)).locate(path);
        Ok(located.map_or(Rights::empty(), |(device, inner)| self.sealed(device, &inner)))
    }
}

/// Never 0, which asks for a root.
fn node_id(step: &Step) -> u32 {
    let words = [step.parent, step.length].map(u32::to_le_bytes);
    let digest =
        Sha256::new().chain_update(words.as_flattened()).chain_update(step.name).finalize();
    u32::from_le_bytes([digest[0], digest[1], digest[2], digest[3]]) | 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tree_seals_a_path_and_what_lies_below_on_one_device() {
        let mut tree = Tree::default();
        tree.add(7, Path::new("/lib/state"), CONTENT, 0);
        tree.add(7, Path::new("/.beadle-run-"), WRITE, IN_TMPDIR);
        tree.add(8, Path::new("/"), LINK, 0);
        let sealed = |(device, path)| tree.sealed(device, Path::new(path));
        assert_eq!([(7, "/lib/state"), (7, "/lib/state/a/b")].map(sealed), [CONTENT; 2]);
        assert_eq!([(7, "/.beadle-run-12/f"), (8, "/any")].map(sealed), [WRITE, LINK]);
        assert_eq!(
            [(7, "/lib/states"), (7, "/state"), (9, "/lib/state")].map(sealed),
            [Rights::empty(); 3]
        );
        assert_eq!(sealed((7, "/lib")), LINK);
    }

    #[test]
    fn there_are_no_guards_without_the_launchers_mounts() {
        let guards =
            |launcher| restrictions(Path::new("/state"), None, "/tmp/t", None, launcher).is_ok();
        assert_eq!([std::process::id(), u32::MAX].map(guards), [true, false]);
    }
}
