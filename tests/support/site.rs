//! A user's folder, and the commands run in it.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

pub const HOURGATE: &str = env!("CARGO_BIN_EXE_hourgate");

pub struct Site {
    root: TempDir,
    /// The program that the commands run.
    pub hourgate: PathBuf,
    /// Environment variables of every command.
    pub env: BTreeMap<String, String>,
    /// Words that are replaced in every file written, such as `BACKEND`.
    pub words: BTreeMap<&'static str, String>,
}

#[derive(Debug)]
pub struct Output {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

/// An API under `/NAME` whose backend is `BACKEND`. `rest` starts on line 6.
pub fn api(name: &str, rest: &str) -> String {
    format!(
        "openapi: 3.0.3\ninfo: {{title: {name}}}\nx-wso2-basePath: /{name}\n\
         x-wso2-production-endpoints:\n  urls: [http://BACKEND]\n{}\n",
        rest.trim_start_matches('\n')
    )
}

impl Site {
    pub fn new(config: &str) -> Site {
        let words = [("BACKEND", "127.0.0.1:1".to_owned())].into();
        let site = Site { root: TempDir::new().unwrap(), hourgate: HOURGATE.into(), env: BTreeMap::new(), words };
        fs::create_dir_all(site.path("apis")).unwrap();
        site.write("config.toml", config);
        site
    }

    pub fn with_api(config: &str, text: &str) -> Site {
        let site = Site::new(config);
        site.write("apis/a.yaml", text);
        site
    }

    /// Within `conf/`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join("conf").join(name)
    }

    pub fn fill(&self, text: &str) -> String {
        self.words.iter().fold(text.into(), |text, (word, value)| text.replace(word, value))
    }

    /// An empty config.toml is an error, so here it gets a comment.
    pub fn write(&self, name: &str, text: &str) {
        let text = if text.is_empty() && name.ends_with("config.toml") { "# The defaults.\n" } else { text };
        self.write_bytes(name, self.fill(text).as_bytes());
    }

    pub fn write_bytes(&self, name: &str, bytes: &[u8]) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), bytes).unwrap();
    }

    pub fn remove(&self, name: &str) {
        fs::remove_file(self.path(name)).unwrap();
    }

    /// A file or a folder, as it is.
    pub fn copy(&self, from: &Path, name: &str) {
        match fs::read_dir(from) {
            Ok(entries) => entries.flatten().for_each(|entry| {
                self.copy(&entry.path(), Path::new(name).join(entry.file_name()).to_str().unwrap());
            }),
            Err(_) => self.write_bytes(name, &fs::read(from).unwrap()),
        }
    }

    pub fn program(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.root.path())
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap())
            .envs(&self.env);
        command
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = self.program(&self.hourgate);
        command.args(args);
        command
    }

    /// Has every command run with at most this much memory for its data.
    pub fn cap_memory(&mut self, mebibytes: u32) {
        let script = format!("#!/bin/sh\nulimit -d {} && exec {:?} \"$@\"\n", mebibytes << 10, self.hourgate);
        self.hourgate = self.root.path().join("capped");
        fs::write(&self.hourgate, script).unwrap();
        fs::set_permissions(&self.hourgate, fs::Permissions::from_mode(0o755)).unwrap();
        // Another test's child may still have the script open.
        super::wait_until("the script to run", || self.command(&["--version"]).output().is_ok());
    }

    /// `line` is split at spaces.
    pub fn run(&self, line: &str) -> Output {
        Output::of(&mut self.command(&line.split(' ').collect::<Vec<_>>()))
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        self.run(&format!("{line} --format json")).json()
    }

    /// What `check` says, each as "severity code line".
    pub fn diagnostics(&self) -> Vec<String> {
        let brief = |each: &Value| format!("{} {} {}", each["severity"], each["code"], each["line"]).replace('"', "");
        self.json("check").as_array().unwrap().iter().map(brief).collect()
    }
}

impl Output {
    pub fn of(command: &mut Command) -> Output {
        let output = command.output().unwrap();
        let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Output { code: output.status.code().unwrap_or_else(|| panic!("it was killed: {stderr}")), stdout, stderr }
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    /// Checks the exit status, and gives all that was printed.
    #[track_caller]
    pub fn exits(self, code: i32) -> String {
        assert_eq!(self.code, code, "{}{}", self.stdout, self.stderr);
        self.stdout + &self.stderr
    }
}
