//! The host's links and directories, as a policy is resolved against them.

use std::fs;
use std::path::Path;

use beadle_authority::policy::Files;

pub struct HostFiles;

impl Files for HostFiles {
    fn link(&self, path: &str) -> Option<String> {
        fs::read_link(path).ok()?.into_os_string().into_string().ok()
    }

    fn is_directory(&self, path: &str) -> bool {
        Path::new(path).is_dir()
    }
}
