//! A user whom only a directory service knows.

use std::fs;

use crate::support::{Lab, sh};

/// Puts a file back as it was when the test ends.
struct Saved(&'static str, Vec<u8>);

impl Drop for Saved {
    fn drop(&mut self) {
        fs::write(self.0, &self.1).unwrap();
    }
}

#[test]
fn a_user_from_a_directory_has_a_name_and_a_local_one_gets_no_more() {
    let lab = Lab::new();
    let _saved =
        ["/etc/passwd", "/etc/nsswitch.conf"].map(|file| Saved(file, fs::read(file).unwrap()));
    // Root stays in /etc/passwd, and starts the run for another user.
    let (uid, option) = match sh("id -u").as_str() {
        "0" => ("4321".to_owned(), "--user 4321"),
        own => (own.to_owned(), ""),
    };
    sh(&format!(
        r#"sed -i 's/^passwd:.*/passwd: files systemd/' /etc/nsswitch.conf
           mkdir -p /run/userdb; cd /run/userdb; echo '{{}}' > remote.user-privileged
           echo '{{"userName": "remote", "uid": {uid}, "gid": {uid}}}' > remote.user
           ln -s remote.user {uid}.user"#
    ));
    assert_eq!(lab.sh("beadle run -q -- probe 'read /run/userdb/remote.user'"), "EACCES");
    sh(&format!("sed -i '/^[^:]*:[^:]*:{uid}:/d' /etc/passwd"));
    let found = lab.sh(&format!(
        "beadle run {option} -- id -un 2>&1
         beadle run -q {option} -- probe 'read /run/userdb/remote.user-privileged'
         rm -r /run/userdb"
    ));
    assert_eq!(found, "remote\nEACCES");
}
