//! The shared libraries that this process has loaded.

use std::ffi::{CStr, OsStr, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

pub struct Library {
    /// As the loader found it, so its last part is the name that programs ask for.
    pub path: PathBuf,
    pub is_loader: bool,
}

/// None for a static program.
pub fn loaded() -> Vec<Library> {
    unsafe extern "C" fn note(info: *mut libc::dl_phdr_info, _: usize, all: *mut c_void) -> c_int {
        // SAFETY: the loader passes a valid entry, and `all` is the list below. `getauxval` only reads.
        let (info, all, base) =
            unsafe { (&*info, &mut *all.cast::<Vec<Library>>(), libc::getauxval(libc::AT_BASE)) };
        // SAFETY: a name that is not null ends in a zero byte.
        let name = (!info.dlpi_name.is_null()).then(|| unsafe { CStr::from_ptr(info.dlpi_name) });
        // The program itself and the kernel's library have no path.
        if let Some(name) = name.map(CStr::to_bytes).filter(|name| name.starts_with(b"/")) {
            let path = OsStr::from_bytes(name).into();
            all.push(Library { path, is_loader: info.dlpi_addr == base });
        }
        0
    }
    let mut all = Vec::<Library>::new();
    // SAFETY: `note` has the signature that the loader calls, and `all` outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(note), (&raw mut all).cast()) };
    // SAFETY: it only reads.
    all.retain(|_| unsafe { libc::getauxval(libc::AT_BASE) } != 0);
    all
}
