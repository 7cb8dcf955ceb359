//! Beadle's kernel hooks. `cargo xtask ebpf` builds them into `agent/hooks/`.
//!
//! Two habits run through all of them. Kernel memory is read with [`kernel::peek`], which gives
//! zero when a read fails, and zero always leads to a refusal. State that a `bpf_loop` callback
//! changes lives in a [`scratch::Scratch`], never on the stack: 6.1's verifier runs a callback
//! once and would remove branches on what it then takes for constants.
#![cfg_attr(
    target_arch = "bpf",
    no_std,
    no_main,
    feature(core_intrinsics),
    allow(internal_features)
)]

#[cfg(target_arch = "bpf")]
mod hooks;
#[cfg(target_arch = "bpf")]
mod support;

#[cfg(target_arch = "bpf")]
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier rejects this loop, so a program that could panic does not load.
#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

#[cfg(not(target_arch = "bpf"))]
fn main() -> std::process::ExitCode {
    eprintln!("the hooks run in the kernel; build them with `cargo xtask ebpf`");
    std::process::ExitCode::FAILURE
}
