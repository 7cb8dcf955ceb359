//! An image's `/etc/passwd`.

/// The home of the first entry for `uid`, as a runtime finds it for `HOME`.
pub fn home_of(uid: u32, passwd: &[u8]) -> Option<&str> {
    let entry = |line| {
        let mut fields = str::from_utf8(line).ok()?.trim().split(':');
        (fields.nth(2)?.parse() == Ok(uid)).then(|| fields.nth(2).unwrap_or_default())
    };
    let home = passwd.split(|&byte| byte == b'\n').find_map(entry)?;
    (home.starts_with('/') && !home.contains('\0')).then_some(home)
}

#[test]
fn the_first_entry_for_a_user_counts() {
    let passwd = b"\xff\nroot:x:0:0::/root:/bin/sh\r\na:x:7:0::relative\nb:x:7:0::/b\nc:x:8:0::/c";
    assert_eq!(
        [0, 7, 8, 9].map(|uid| home_of(uid, passwd)),
        [Some("/root"), None, Some("/c"), None]
    );
}
