//! `--no-secrets`, for a pipeline that has config.toml but not what it takes from the environment.

use std::collections::BTreeSet;
use std::path::Path;

use xxhash_rust::xxh3::xxh3_64;

use crate::app::cli::{output, process_env};
use crate::base::tree::toml::references;
use crate::base::{Origin, printable};
use crate::input::config::ProcessEnv;
use crate::input::source::Content;

#[derive(clap::Args)]
pub struct NoSecrets {
    /// Use a stand-in for each $env{NAME} that is unset or empty, and pass over missing key files
    #[arg(long)]
    no_secrets: bool,
}

/// The environment that config.toml is read with.
pub struct Secrets {
    pub env: ProcessEnv,
    /// The variables of `env` that are made up.
    pub stand_ins: Vec<String>,
    pub may_lack_key_files: bool,
}

impl Secrets {
    pub fn from_process() -> Secrets {
        Secrets { env: process_env(), stand_ins: Vec::new(), may_lack_key_files: false }
    }
}

impl NoSecrets {
    /// A variable gets the same stand-in in all of `configs`.
    pub fn for_configs(&self, configs: &[&Path]) -> Secrets {
        if !self.no_secrets {
            return Secrets::from_process();
        }
        let (mut env, mut names) = (process_env(), BTreeSet::new());
        for config in configs {
            let Content::Text(text) = Content::read(config, Origin::Config) else { continue };
            for (before, name) in references(&text.content) {
                if env.get(name).is_none_or(String::is_empty) {
                    env.insert(name.into(), stand_in(name, before));
                    names.insert(printable(name));
                }
            }
        }
        let stand_ins = Vec::from_iter(names);
        if !stand_ins.is_empty() {
            output::remark(&format!("These variables have stand-ins: {}.\n", stand_ins.join(", ")));
        }
        Secrets { env, stand_ins, may_lack_key_files: true }
    }
}

/// A value that is valid as a key, and as the part of a URL that follows `before`. Each name gets a different value,
/// since no two clients may share a key.
fn stand_in(name: &str, before: &str) -> String {
    let hash = xxh3_64(name.as_bytes());
    match before.trim_end_matches(' ').chars().next_back() {
        Some('"' | '\'' | '=' | '[' | ',') => format!("https://{hash:x}.invalid"),
        Some(':') => (1024 + hash % 60_000).to_string(),
        _ => format!("{hash:x}.invalid"),
    }
}
