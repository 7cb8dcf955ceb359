//! Tests that need a guest of their own, which `cargo xtask soak` boots for each.

mod package;
mod power;
mod too_old;
