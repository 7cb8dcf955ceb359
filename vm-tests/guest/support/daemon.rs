//! Brokers for the tests. Loading the hooks is slow under emulation, so nearly all share one.

use std::fs::{self, File};
use std::process::{Child, Command};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::{STATE, eventually};

const OUTPUT: &str = "/run/daemon.out";

#[derive(Default)]
pub struct Daemon(Option<Child>);

impl Daemon {
    /// Started if it does not run.
    pub fn shared() -> MutexGuard<'static, Self> {
        static SHARED: Mutex<Daemon> = Mutex::new(Daemon(None));
        let mut daemon = SHARED.lock().unwrap_or_else(PoisonError::into_inner);
        if daemon.0.as_mut().is_none_or(|child| child.try_wait().unwrap().is_some()) {
            daemon.start(&[]);
        }
        daemon
    }

    pub fn start(&mut self, options: &[&str]) {
        self.start_as("beadle", options);
    }

    pub fn pid(&self) -> u32 {
        self.0.as_ref().unwrap().id()
    }

    pub fn start_as(&mut self, binary: &str, options: &[&str]) {
        let output = File::create(OUTPUT).unwrap();
        let mut child = Command::new(binary)
            .args(["--state-dir", STATE, "daemon"])
            .args(options)
            .env("SSL_CERT_FILE", format!("{}/cert.pem", super::hosts::DIR))
            .stderr(output)
            .spawn()
            .unwrap();
        eventually("the broker was ready", || {
            assert!(child.try_wait().unwrap().is_none(), "the broker stopped: {}", Self::output());
            Self::output().contains("ready: serving").then_some(())
        });
        self.0 = Some(child);
    }

    pub fn output() -> String {
        fs::read_to_string(OUTPUT).unwrap()
    }

    pub fn signal(&self, signal: rustix::process::Signal) {
        rustix::process::kill_process(
            rustix::process::Pid::from_child(self.0.as_ref().unwrap()),
            signal,
        )
        .unwrap();
    }

    /// With SIGKILL, so that the hooks stay.
    pub fn kill(&mut self) {
        let mut child = self.0.take().unwrap();
        child.kill().unwrap();
        child.wait().unwrap();
    }

    pub fn restart(&mut self, options: &[&str]) {
        self.kill();
        self.start(options);
    }
}
