//! `hourgate init`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::app::cli::flags::DEFAULT_CONFIG;
use crate::app::cli::{Answer, Failure, output};
use crate::base::printable;

const STATE_FOLDER: &str = ".hourgate";
const GITIGNORE: &str = "# The last good files, which belong to one machine and may hold secrets.\n.hourgate/\n";

const FILES: [(&str, &str); 3] = [
    ("config.toml", include_str!("config.toml")),
    ("apis/example.yaml", include_str!("example.yaml")),
    (".gitignore", GITIGNORE),
];

/// Write a commented config.toml, an example API and a .gitignore; existing files are kept
#[derive(clap::Args)]
#[command(after_help = "Example:\n  hourgate init && hourgate up --demo-backend")]
pub struct Args {
    /// The folder to write in
    #[arg(default_value = "conf")]
    dir: PathBuf,
}

pub fn run(args: Args) -> Answer {
    let lacks_state_folder = |path: &Path| fs::read_to_string(path).is_ok_and(|own| !own.contains(STATE_FOLDER));
    let mut text = String::new();
    for (name, content) in FILES {
        let path = args.dir.join(name);
        let shown = printable(&path.to_string_lossy());
        text += &match create(&path, content) {
            Ok(true) => format!("wrote {shown}\n"),
            Ok(false) if content == GITIGNORE && lacks_state_folder(&path) => {
                format!("kept {shown}, which exists; add {STATE_FOLDER}/ to it, to keep the state folder out of git\n")
            }
            Ok(false) => format!("kept {shown}, which exists\n"),
            Err(error) => return Err(Failure(format!("cannot write {shown}: {error}; name a writable folder"))),
        };
    }
    let config = args.dir.join(FILES[0].0);
    let flag = if config == Path::new(DEFAULT_CONFIG) { String::new() } else { format!(" --config {config:?}") };
    text += &format!("\nNext:\n  hourgate up{flag} --demo-backend\n  curl -i http://127.0.0.1:9090/example/delay/3\n");
    output::plain(text.as_bytes()).map(|()| true)
}

/// Writes a new file. Returns false, and writes nothing, if the file exists.
fn create(path: &Path, content: &str) -> io::Result<bool> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    match File::create_new(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
        file => file?.write_all(content.as_bytes()).map(|()| true),
    }
}
