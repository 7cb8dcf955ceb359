//! What git needs in a run: its repository, and the files that its settings name.

mod file;
mod origin;
mod repository;
mod settings;

pub use self::origin::find_origin;
pub use self::repository::find_repository;
pub use self::settings::apply_settings;
