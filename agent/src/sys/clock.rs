//! Time and randomness.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use beadle_authority::id::Id;
use rustix::time::{ClockId, clock_gettime};

pub fn unix_ns() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as u64)
}

/// The hooks' clock: it counts through suspend, and cannot be set.
pub fn boot_ns() -> u64 {
    let now = clock_gettime(ClockId::Boottime);
    now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64
}

pub fn boot_ms() -> u64 {
    boot_ns() / 1_000_000
}

/// RFC 3339, in UTC.
pub fn format(unix_ns: u64) -> String {
    humantime::format_rfc3339_micros(UNIX_EPOCH + Duration::from_nanos(unix_ns)).to_string()
}

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("every supported kernel has getrandom");
    bytes
}

pub fn random_id() -> Id {
    Id(random())
}
