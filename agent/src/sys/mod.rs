//! System calls, and small things that every layer uses.
#![allow(unsafe_code)]

pub mod arch;
pub mod bpf;
pub mod clock;
pub mod count;
pub mod credentials;
pub mod filter;
pub mod host_files;
pub mod ipc;
pub mod isolated;
pub mod libraries;
pub mod mounts;
pub mod network;
pub mod os;
pub mod places;
pub mod policy_file;
pub mod privileges;
pub mod process;
pub mod seccomp;
pub mod socket;
pub mod text;
pub mod unix;
pub mod users;
