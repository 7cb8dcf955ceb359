//! Looking up users and groups. A directory server can take seconds to answer, so that happens off
//! the broker's thread.

use std::sync::LazyLock;
use std::time::Duration;

use nix::unistd::{Group, User};
use tokio::sync::Semaphore;

use super::os;

/// After this a look-up counts as having found nothing.
const PATIENCE: Duration = Duration::from_secs(5);
/// Threads that may wait for a directory server at once.
static THREADS: Semaphore = Semaphore::const_new(8);

/// Looked up once, so that nothing can hold up a halt.
pub static ROOT_NAME: LazyLock<String> = LazyLock::new(|| user_name(0).unwrap_or("0".into()));

/// A static glibc would load this host's name-service modules, which belong to another glibc and can
/// crash it. This must come before the first look-up.
pub fn keep_to_built_in_sources() {
    #[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
    {
        use std::ffi::{c_char, c_int};
        unsafe extern "C" {
            fn __nss_configure_lookup(database: *const c_char, sources: *const c_char) -> c_int;
        }
        let files = [c"passwd", c"group", c"initgroups"].map(|database| (database, c"files"));
        for (database, sources) in files.into_iter().chain([(c"hosts", c"files dns")]) {
            // SAFETY: both are strings that end in a zero, and no other thread runs yet.
            unsafe { __nss_configure_lookup(database.as_ptr(), sources.as_ptr()) };
        }
    }
}

fn user_name(uid: u32) -> Option<String> {
    Some(User::from_uid(uid.into()).ok()??.name)
}

pub fn home_now(uid: u32) -> Option<String> {
    User::from_uid(uid.into()).ok()??.dir.into_os_string().into_string().ok()
}

async fn look_up<T: Send + 'static>(
    find: impl FnOnce() -> Option<T> + Send + 'static,
) -> Option<T> {
    let found = async {
        let thread = THREADS.acquire().await.ok()?;
        os::on_own_thread(move || (find(), thread).0).await.ok()?
    };
    tokio::time::timeout(PATIENCE, found).await.ok()?
}

/// Its name, or else its number.
pub async fn name_of(uid: u32) -> String {
    if uid == 0 {
        return ROOT_NAME.clone();
    }
    look_up(move || user_name(uid)).await.unwrap_or(uid.to_string())
}

pub async fn home_of(uid: u32) -> Option<String> {
    look_up(move || home_now(uid)).await
}

pub async fn group_id(name: &'static str) -> Option<u32> {
    look_up(|| Some(Group::from_name(name).ok()??.gid.as_raw())).await
}
