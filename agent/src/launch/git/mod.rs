//! What git needs in a run: its repository, and the files that its settings name.

mod config;
mod repository;
mod settings;

pub use self::repository::find_repository;
pub use self::settings::apply_settings;
