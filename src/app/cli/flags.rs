//! The flags and defaults that several commands share.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use crate::base::{Timeout, Unit, duration};
use crate::catalog::Locations;

pub const DEFAULT_CONFIG: &str = "conf/config.toml";
pub const DEFAULT_XDS_ADDRESS: &str = "127.0.0.1:18000";
pub const DEFAULT_ADMIN_ADDRESS: &str = "127.0.0.1:18001";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Text,
    Json,
}

#[derive(Args)]
pub struct Files {
    /// The gateway's settings
    #[arg(long, env = "HOURGATE_CONFIG", value_name = "FILE", default_value = DEFAULT_CONFIG)]
    pub config: PathBuf,
    /// The folder of API files [default: `apis` beside the config file]
    #[arg(long, env = "HOURGATE_APIS", value_name = "DIR")]
    pub apis: Option<PathBuf>,
}

impl Files {
    pub fn locations(self) -> Locations {
        Locations { config: self.config, apis: self.apis }
    }
}

pub fn read_duration(text: &str) -> Result<Timeout, String> {
    let parsed = duration::parse(text, Unit::Seconds);
    parsed.map(|parsed| parsed.limit).map_err(|problem| format!("it {problem}; write one such as 30s"))
}
