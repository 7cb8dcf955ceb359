//! The chart's policies, other settings and secrets, copied from a pod's volumes to the node.
//!
//! A list of what was copied lies on the node, so that nothing else is ever replaced or removed.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::store::replace_file;
use crate::store::secrets::Vault;

const VERSION: u32 = 1;
/// All that a ConfigMap or a Secret can hold.
const MAX_BYTES: u64 = 1 << 20;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Item {
    File(PathBuf),
    Secret(String),
}

#[derive(Default, Serialize, Deserialize)]
struct Copied {
    version: u32,
    items: BTreeSet<Item>,
    folders: BTreeSet<PathBuf>,
}

pub struct Settings {
    list: PathBuf,
    copied: Copied,
    folder: PathBuf,
    vault: Vault,
}

type Content = Zeroizing<Vec<u8>>;

/// A volume's keys and their values. One that is not mounted has none.
fn read_volume(volume: &Path) -> Result<Vec<(String, Content)>> {
    let entries = match fs::read_dir(volume) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        other => other?,
    };
    let mut found = Vec::new();
    for entry in entries {
        let name = entry?.file_name().to_string_lossy().into_owned();
        // The kubelet's own folders.
        if name.starts_with("..") {
            continue;
        }
        let mut content = Content::default();
        File::open(volume.join(&name))
            .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut content))
            .with_context(|| format!("cannot read the key {name:?}"))?;
        ensure!(content.len() as u64 <= MAX_BYTES, "the key {name:?} is over 1 MiB");
        found.push((name, content));
    }
    Ok(found)
}

impl Settings {
    /// The list lies in `home`. Files go to `folder`, and secrets to `vault`.
    pub fn open(home: &Path, folder: &Path, vault: Vault) -> Result<Self> {
        let list = home.join("copied.json");
        let copied = match fs::read(&list) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                Some(Copied { version: VERSION, ..Copied::default() })
            }
            other => serde_json::from_slice(&other?).ok(),
        };
        let copied = copied
            .filter(|copied| copied.version <= VERSION)
            .with_context(|| format!("{} is damaged, or needs a newer Beadle", list.display()))?;
        Ok(Self { list, copied, folder: folder.into(), vault })
    }

    fn save(&self) -> Result<()> {
        replace_file(&self.list, &serde_json::to_vec(&self.copied)?, 0o644)
    }

    /// It is listed before it is made, so that a crash leaves nothing unlisted.
    fn claim(&mut self, item: &Item) -> Result<()> {
        match item {
            Item::File(path) => {
                ensure!(
                    path.symlink_metadata().is_err(),
                    "the node has a {} of its own; remove it there, or from the chart",
                    path.display()
                );
                let missing = path.ancestors().skip(1).take_while(|folder| !folder.exists());
                self.copied.folders.extend(missing.map(PathBuf::from));
            }
            Item::Secret(name) => ensure!(
                !self.vault.names().contains(name),
                "the node has a secret {name:?} of its own; remove it there, or from the chart"
            ),
        }
        self.copied.items.insert(item.clone());
        self.save()
    }

    fn copy(&mut self, item: &Item, content: &[u8]) -> Result<()> {
        if !self.copied.items.contains(item) {
            self.claim(item)?;
        }
        match item {
            Item::File(path) if fs::read(path).is_ok_and(|old| old == content) => Ok(()),
            Item::File(path) => {
                fs::create_dir_all(path.parent().unwrap_or(path))?;
                replace_file(path, content, 0o644)
            }
            Item::Secret(name) => {
                let step = || format!("cannot store the secret {name:?}");
                let value = str::from_utf8(content).with_context(step)?;
                let value = value.trim_end_matches(['\n', '\r']);
                if self.vault.get(name).is_ok_and(|old| *old == value) {
                    return Ok(());
                }
                self.vault.set(name, value).with_context(step)
            }
        }
    }

    fn discard(&mut self, item: &Item) -> Result<()> {
        match item {
            Item::File(path) if path.exists() => fs::remove_file(path)
                .with_context(|| format!("cannot remove {}", path.display()))?,
            Item::Secret(name) if self.vault.names().contains(name) => self.vault.remove(name)?,
            _ => {}
        }
        self.copied.items.remove(item);
        self.save()
    }

    /// One that fails does not hold back the others, since they may take something away.
    fn make_like(&mut self, wanted: &BTreeMap<Item, Content>) -> Result<()> {
        let mut outcome = Ok(());
        for (item, content) in wanted {
            outcome = outcome.and(self.copy(item, content));
        }
        for item in self.copied.items.clone().iter().filter(|item| !wanted.contains_key(item)) {
            outcome = outcome.and(self.discard(item));
        }
        outcome
    }

    /// Makes the node's copies like the folders `policies`, `settings` and `secrets` of `volumes`.
    pub fn follow(&mut self, volumes: &Path) -> Result<()> {
        let kinds: [(&str, &dyn Fn(String) -> Item); 3] = [
            ("policies", &|name| Item::File(self.folder.join("policies").join(name))),
            ("settings", &|name| Item::File(self.folder.join(name))),
            ("secrets", &Item::Secret),
        ];
        let mut wanted = BTreeMap::new();
        for (volume, item) in kinds {
            let keys = read_volume(&volumes.join(volume))
                .with_context(|| format!("cannot read the pod's volume of {volume}"))?;
            wanted.extend(keys.into_iter().map(|(name, content)| (item(name), content)));
        }
        self.make_like(&wanted)
    }

    /// Removes all that was copied, and the folders made for it that hold nothing else.
    pub fn clear(mut self) -> Result<()> {
        self.make_like(&BTreeMap::new())?;
        self.copied.folders.iter().rev().for_each(|folder| drop(fs::remove_dir(folder)));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::places::Places;

    struct Node(tempfile::TempDir);

    impl Node {
        fn path(&self, name: &str) -> PathBuf {
            self.0.path().join(name)
        }

        fn write(&self, name: &str, content: impl AsRef<[u8]>) {
            fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
            fs::write(self.path(name), content).unwrap();
        }

        fn read(&self, name: &str) -> Option<String> {
            fs::read_to_string(self.path(name)).ok()
        }

        fn vault(&self) -> Vault {
            Vault::of(&Places::create(&self.path("state")).unwrap(), 0)
        }

        /// Each time as a new pod.
        fn settings(&self) -> Result<Settings> {
            Settings::open(self.0.path(), &self.path("etc"), self.vault())
        }

        fn follow(&self) -> Result<(), String> {
            let outcome = self.settings().and_then(|mut it| it.follow(&self.path("pod")));
            outcome.map_err(|error| format!("{error:#}"))
        }
    }

    #[test]
    fn copies_follow_the_volumes_and_go_with_their_folders() {
        let node = Node(tempfile::tempdir().unwrap());
        node.write("pod/policies/..data/a.json", "the kubelet's");
        node.write("pod/policies/a.json", "one");
        node.write("pod/policies/b.json", "two");
        node.write("pod/settings/namespaces.json", "map");
        node.write("pod/secrets/token", "value\n");
        node.follow().unwrap();
        assert_eq!(node.read("etc/namespaces.json").unwrap(), "map");
        assert_eq!(node.read("etc/policies/b.json").unwrap(), "two");
        assert_eq!(*node.vault().get("token").unwrap(), "value");

        node.write("pod/policies/a.json", "changed");
        node.write("pod/secrets/token", "rotated");
        fs::remove_file(node.path("pod/policies/b.json")).unwrap();
        node.follow().unwrap();
        assert_eq!(node.read("etc/policies/a.json").unwrap(), "changed");
        assert_eq!(node.read("etc/policies/b.json"), None);
        assert_eq!(*node.vault().get("token").unwrap(), "rotated");

        node.settings().unwrap().clear().unwrap();
        assert!(!node.path("etc").exists() && node.vault().names().is_empty());
    }

    #[test]
    fn what_the_node_had_is_neither_replaced_nor_removed() {
        let node = Node(tempfile::tempdir().unwrap());
        node.write("etc/ceiling.json", "the node's");
        node.vault().set("token", "the node's").unwrap();
        for name in ["settings/ceiling.json", "secrets/token", "policies/a.json"] {
            node.write(&format!("pod/{name}"), "the chart's");
        }
        assert!(node.follow().unwrap_err().contains("ceiling.json of its own"));
        assert_eq!(node.read("etc/policies/a.json").unwrap(), "the chart's");
        node.settings().unwrap().clear().unwrap();
        assert_eq!(node.read("etc/ceiling.json").unwrap(), "the node's");
        assert_eq!(*node.vault().get("token").unwrap(), "the node's");
        assert!(!node.path("etc/policies").exists());
    }

    #[test]
    fn bad_input_is_named_and_changes_nothing() {
        let node = Node(tempfile::tempdir().unwrap());
        node.write("pod/secrets/token", "good");
        node.follow().unwrap();
        for bad in [vec![0xff], Vec::new(), vec![b'x'; 2 << 20]] {
            node.write("pod/secrets/token", bad);
            assert!(node.follow().unwrap_err().contains("\"token\""));
            assert_eq!(*node.vault().get("token").unwrap(), "good");
        }
        node.write("copied.json", r#"{"version": 2, "items": [], "folders": []}"#);
        assert!(node.follow().unwrap_err().contains("needs a newer Beadle"));
    }
}
