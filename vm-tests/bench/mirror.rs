//! Moves the system files that the benchmark uses to tmpfs. The guest otherwise reads them from the
//! host, and its clock, which counts waits too, leaps ahead at each request.

use std::os::unix::fs::symlink;
use std::path::{Component, Path, PathBuf};
use std::process::{Command, Stdio};
use std::{fs, io};

use crate::workloads::{DIR, shell};

const MIRROR: &str = "/run/bench/mirror";
const TRACE: &str = "/run/bench/trace";
/// The kernel opens it, so no trace shows it.
const LOADER: &str = "/lib64/ld-linux-x86-64.so.2";

/// Copies what lies in `/usr` on the way to `path`, and gives where that way ends.
fn copy(path: &Path) -> io::Result<PathBuf> {
    let mut here = PathBuf::new();
    for component in path.components() {
        if component == Component::ParentDir {
            here.pop();
            continue;
        }
        here.push(component);
        let (twin, kind) = (
            PathBuf::from(format!("{MIRROR}{}", here.display())),
            here.symlink_metadata()?.file_type(),
        );
        if here.starts_with("/usr") && twin.symlink_metadata().is_err() {
            match fs::read_link(&here) {
                Ok(target) => symlink(target, twin)?,
                Err(_) if kind.is_dir() => fs::create_dir_all(twin)?,
                // With its time, which Python compares with that of its compiled form.
                Err(_) => fs::copy(&here, &twin).and_then(|_| {
                    fs::File::open(twin)?.set_modified(here.metadata()?.modified()?)
                })?,
            }
        }
        if kind.is_symlink() {
            here = copy(&here.with_file_name(fs::read_link(&here)?))?;
        }
    }
    Ok(here)
}

/// Runs each command once to see what it uses. Afterwards `/usr` holds nothing else.
pub fn keep_only(commands: impl Iterator<Item = Command>) -> io::Result<()> {
    copy(Path::new(LOADER))?;
    for command in commands {
        let mut traced = Command::new("strace");
        traced
            .args(["-fqq", "-e", "trace=%file", "-o", TRACE])
            .arg(command.get_program())
            .args(command.get_args());
        traced.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        traced.current_dir(DIR).stdout(Stdio::null()).status()?;
        let trace = fs::read_to_string(TRACE)?;
        let paths = trace.lines().filter_map(|line| line.split('"').nth(1));
        for path in paths
            .filter(|path| ["/usr", "/lib", "/bin", "/etc"].iter().any(|top| path.starts_with(top)))
        {
            copy(Path::new(path))
                .map(drop)
                .or_else(|error| if Path::new(path).exists() { Err(error) } else { Ok(()) })?;
        }
    }
    shell(&format!(
        "cp -a /etc {MIRROR}/; touch -h /bin /sbin /lib* /var/run
         mount -t tmpfs tmpfs /home; mount -t tmpfs tmpfs /srv
         mount --bind {MIRROR}/etc /etc; mount --bind {MIRROR}/usr /usr"
    ));
    Ok(())
}
