//! A shell script on a terminal of its own.

use std::fs::File;
use std::io::{Read, Write};
use std::process::Command;
use std::sync::{Arc, Mutex};

use rustix::pty::{OpenptFlags, openpt, ptsname, unlockpt};

use super::{Background, Lab, eventually};

pub struct Terminal {
    keyboard: File,
    screen: Arc<Mutex<String>>,
    _script: Background,
}

impl Terminal {
    pub fn start(lab: &Lab, script: &str) -> Self {
        let keyboard = File::from(
            openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap(),
        );
        unlockpt(&keyboard).unwrap();
        let name = ptsname(&keyboard, Vec::new()).unwrap().into_string().unwrap();
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!(r#"exec setsid -c sh -c "$0" <>{name} >&0 2>&0"#), script]);
        let script = shell.current_dir(&lab.dir).env("BEADLE_STATE_DIR", &lab.state).spawn();
        let (screen, mut reader) = (Arc::<Mutex<String>>::default(), keyboard.try_clone().unwrap());
        let shown = screen.clone();
        std::thread::spawn(move || {
            let mut bytes = [0; 1024];
            while let Ok(count @ 1..) = reader.read(&mut bytes) {
                shown.lock().unwrap().push_str(&String::from_utf8_lossy(&bytes[..count]));
            }
        });
        Self { keyboard, screen, _script: Background(script.unwrap()) }
    }

    /// Waits for `text`, and takes all that was shown up to its end.
    pub fn see(&self, text: &str) -> String {
        eventually(&format!("the terminal showed {text}"), || {
            let mut screen = self.screen.lock().unwrap();
            let end = screen.find(text)? + text.len();
            Some(screen.drain(..end).collect())
        })
    }

    pub fn press(&self, keys: &str) {
        (&self.keyboard).write_all(keys.as_bytes()).unwrap();
    }
}
