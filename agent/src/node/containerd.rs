//! The runtime handler `beadle`, as a marked block at the end of containerd's configuration.
//!
//! A file of its own would not do: before 2.0, an import replaces all settings of the CRI plugin.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use toml::{Table, Value};

use crate::store::replace_file;
use crate::sys::places::resolve_existing;

const HANDLER: &str = "beadle";
const BEGIN: &str = "\n# BEGIN beadle: its Helm chart adds and removes this block.\n";
const END: &str = "# END beadle\n";
/// Opens the block in a file that did not exist, which then goes with the block.
const NEW_FILE: &str = "version = 2\n";
/// The CRI plugin's name in version 2 of the file, and from version 3 on.
const PLUGINS: [&str; 2] = ["io.containerd.grpc.v1.cri", "io.containerd.cri.v1.runtime"];
const BY_HAND: &str =
    "set containerd.configure to false, and add the handler as docs/kubernetes.md says";

/// In the chart's folder: how the handler was added, so that it can be removed.
const NOTE: &str = "containerd.json";
const NOTE_VERSION: u32 = 1;

#[derive(clap::Args, Serialize, Deserialize)]
pub struct Containerd {
    /// containerd's configuration. Without it, containerd is left alone
    #[arg(long, value_name = "FILE")]
    containerd_config: Option<PathBuf>,
    /// The program, which checks each change before it is made
    #[arg(long, value_name = "PROGRAM", default_value = "containerd")]
    containerd: PathBuf,
    /// The shell command that restarts it
    #[arg(long, value_name = "COMMAND", default_value = "systemctl restart containerd")]
    restart: String,
}

/// `None` stands for no file, here and below.
fn read(path: &Path) -> Result<Option<String>> {
    match fs::read_to_string(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some).with_context(|| format!("cannot read {}", path.display())),
    }
}

fn write(path: &Path, text: Option<&str>) -> Result<()> {
    let Some(text) = text else { return Ok(fs::remove_file(path)?) };
    let permissions = fs::metadata(path).map_or(0o644, |about| about.permissions().mode());
    replace_file(path, text.as_bytes(), permissions)?;
    Ok(fs::set_permissions(path, fs::Permissions::from_mode(permissions))?)
}

/// The file as it was before the block, with whatever others have changed since.
fn without_block(text: Option<&str>) -> Result<Option<String>> {
    let Some((before, rest)) = text.and_then(|text| text.split_once(BEGIN)) else {
        return Ok(text.map(String::from));
    };
    let (block, after) = rest
        .split_once(END)
        .context("Beadle's block has lost its last line; delete the block by hand")?;
    Ok(match (block.starts_with(NEW_FILE), format!("{before}{after}")) {
        (true, rest) if rest.is_empty() => None,
        (true, _) => Some(format!("{before}\n{NEW_FILE}{after}")),
        (false, rest) => Some(rest),
    })
}

fn at<'a>(table: &'a Table, keys: &[&str]) -> Option<&'a Value> {
    let (first, rest) = keys.split_first()?;
    rest.iter().try_fold(table.get(*first)?, |value, key| value.get(key))
}

/// Where the handlers are, for a file that says `text`.
fn table_of_handlers(text: &str) -> Result<String> {
    let file: Table = text.parse().context("it is not TOML")?;
    let plugin = match file.get("version").and_then(Value::as_integer) {
        Some(2) => PLUGINS[0],
        Some(3..) => PLUGINS[1],
        _ => bail!("it is of version 1; convert it to `version = 2`"),
    };
    Ok(format!("plugins.\"{plugin}\".containerd.runtimes"))
}

impl Containerd {
    /// The CRI plugin's `containerd` table, as containerd would use it, imports and defaults included.
    fn in_effect(&self, config: &Path, text: &str) -> Result<Table> {
        // Beside the file, since imports are relative to it. No `*.toml` matches it.
        let draft = config.with_added_extension("beadle");
        replace_file(&draft, text.as_bytes(), 0o600)?;
        let dump =
            Command::new(&self.containerd).arg("-c").arg(&draft).args(["config", "dump"]).output();
        fs::remove_file(&draft)?;
        let dump = dump.with_context(|| format!("cannot run {}", self.containerd.display()))?;
        let complaint = String::from_utf8_lossy(&dump.stderr);
        ensure!(dump.status.success(), "containerd refuses it: {}", complaint.trim());
        let all: Table = String::from_utf8_lossy(&dump.stdout).parse()?;
        let find = |plugin| at(&all, &["plugins", plugin, "containerd"])?.as_table();
        PLUGINS.into_iter().rev().find_map(find).cloned().context("containerd has no CRI plugin")
    }

    fn with_block(&self, config: &Path, own: Option<&str>, runtime: &str) -> Result<String> {
        let (plain, opening) = own.map_or((NEW_FILE, NEW_FILE), |text| (text, ""));
        let (table, before) = (table_of_handlers(plain)?, self.in_effect(config, plain)?);
        let has_handler = |cri: &Table| {
            let found = at(cri, &["runtimes", HANDLER, "options", "BinaryName"]);
            found.and_then(Value::as_str) == Some(runtime)
        };
        // By hand, or through a tool that rewrote the file without its comments.
        if has_handler(&before) {
            return Ok(plain.into());
        }
        let usual = before.get("default_runtime_name").and_then(Value::as_str).unwrap_or("runc");
        // It must match the kubelet's cgroup driver, as the node's usual runtime does.
        let systemd = at(&before, &["runtimes", usual, "options", "SystemdCgroup"]);
        let systemd = systemd.and_then(Value::as_bool).unwrap_or(false);
        let shim = "runtime_type = \"io.containerd.runc.v2\"";
        let handler = format!(
            "[{table}.{HANDLER}]\n  {shim}\n  pod_annotations = [\"beadle.policy\"]\n\
             [{table}.{HANDLER}.options]\n  BinaryName = \"{runtime}\"\n  SystemdCgroup = {systemd}\n"
        );
        // Before 2.0, a file that names any handler loses the built-in one.
        for built_in in [String::new(), format!("[{table}.runc]\n  {shim}\n")] {
            let text = format!("{}{BEGIN}{opening}{built_in}{handler}{END}", own.unwrap_or(""));
            let after = self.in_effect(config, &text)?;
            ensure!(has_handler(&after), "a file that it imports overrides the handler");
            if at(&after, &["runtimes", usual]).is_some() {
                return Ok(text);
            }
        }
        bail!("the handler {usual:?} would be lost")
    }

    fn restart(&self) -> Result<()> {
        let status = Command::new("sh").args(["-c", &self.restart]).status();
        let status = status.context("cannot run sh")?;
        ensure!(status.success(), "`{}` failed ({status})", self.restart);
        Ok(())
    }

    /// Changes the file, and restarts containerd. If that fails, the old file comes back.
    fn change(
        &self,
        home: &Path,
        edit: impl Fn(&Path, Option<String>) -> Result<Option<String>>,
    ) -> Result<()> {
        let Some(config) = self.containerd_config.as_deref().map(resolve_existing) else {
            return Ok(());
        };
        let old = read(&config)?;
        let new = without_block(old.as_deref())
            .and_then(|own| edit(&config, own))
            .with_context(|| format!("cannot change {}", config.display()))?;
        // For the next pod, if this one dies between the change and the restart.
        let owed = home.join("restart-owed");
        if new != old {
            replace_file(&owed, b"", 0o644)?;
            write(&config, new.as_deref())?;
        } else if !owed.exists() {
            return Ok(());
        }
        if let Err(error) = self.restart() {
            if new != old {
                write(&config, old.as_deref())?;
                let _ = self.restart();
                fs::remove_file(owed)?;
            }
            return Err(error.context("cannot restart containerd, so its file stays as it was"));
        }
        Ok(fs::remove_file(owed)?)
    }

    /// `home` is a folder for notes, and `runtime` the handler's program.
    pub fn add_handler(&self, home: &Path, runtime: &str) -> Result<()> {
        if self.containerd_config.is_none() {
            return Ok(());
        }
        if noted(home)?.is_some_and(|last| last.containerd_config != self.containerd_config) {
            remove_handler(home, runtime)?;
        }
        replace_file(&home.join(NOTE), &serde_json::to_vec(&(NOTE_VERSION, self))?, 0o644)?;
        self.change(home, |config, own| {
            let text = self.with_block(config, own.as_deref(), runtime);
            text.map(Some).map_err(|error| anyhow::anyhow!("{error:#}; or {BY_HAND}"))
        })
    }
}

fn noted(home: &Path) -> Result<Option<Containerd>> {
    let path = home.join(NOTE);
    let parse = |text: String| match serde_json::from_str(&text) {
        Ok((NOTE_VERSION, containerd)) => Ok(containerd),
        _ => bail!("{} is damaged, or needs a newer Beadle", path.display()),
    };
    read(&path)?.map(parse).transpose()
}

/// From the file that it was last added to, if any.
pub fn remove_handler(home: &Path, runtime: &str) -> Result<()> {
    let Some(containerd) = noted(home)? else { return Ok(()) };
    containerd.change(home, |_, own| {
        ensure!(
            !own.as_ref().is_some_and(|text| text.contains(runtime)),
            "it names {runtime} outside Beadle's block; take that out, and restart containerd"
        );
        Ok(own)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_block_is_taken_out() {
        let without = |text: String| without_block(Some(&text)).ok();
        for (before, after) in [("a = 1\n", ""), ("a = 1", ""), ("", ""), ("a = 1\n", "[later]\n")]
        {
            let found = without(format!("{before}{BEGIN}[ours]\n{END}{after}"));
            assert_eq!(found, Some(Some(format!("{before}{after}"))));
        }
        let made = format!("{BEGIN}{NEW_FILE}[ours]\n{END}");
        assert_eq!(without(made.clone()), Some(None));
        assert_eq!(without(made + "[later]\n"), Some(Some("\nversion = 2\n[later]\n".into())));
        assert_eq!(without(format!("{BEGIN}[ours]\n[theirs]\n")), None);
    }
}
