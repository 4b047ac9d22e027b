//! Where the user's files are.

use std::path::PathBuf;

use crate::input::config::Config;

#[derive(Clone)]
pub struct Locations {
    pub config: PathBuf,
    /// The API folder, if `--apis` names it.
    pub apis: Option<PathBuf>,
}

impl Locations {
    /// The API folder.
    pub fn folder(&self, config: &Config) -> PathBuf {
        let artifacts = self.config.with_file_name("").join(config.artifacts_directory.as_deref().unwrap_or(""));
        self.apis.clone().unwrap_or_else(|| artifacts.join("apis"))
    }
}
