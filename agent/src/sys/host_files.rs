//! The host's links and directories, as a policy is resolved against them.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use beadle_authority::policy::{Files, Found};

pub struct HostFiles;

impl Files for HostFiles {
    fn look_at(&self, path: &str) -> Found {
        match fs::read_link(path) {
            Ok(target) => target.into_os_string().into_string().map_or(Found::Other, Found::Link),
            Err(error) if error.kind() == ErrorKind::NotFound => Found::Nothing,
            Err(_) => Found::Other,
        }
    }

    fn is_directory(&self, path: &str) -> bool {
        Path::new(path).is_dir()
    }
}
