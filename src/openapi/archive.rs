//! An `apictl` project in a zip.

use std::collections::BTreeMap;
use std::io::{Cursor, Read};
use std::sync::Arc;

use super::{Outcome, project_of};
use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::limits;
use crate::base::text::{Origin, Span, Text, printable};

pub fn read_zip(name: &str, bytes: &[u8], report: &Report) -> Outcome {
    let Ok(texts) = unzip(name, bytes).map_err(|error| report.add(error)) else { return Outcome::Broken };
    let span = Span::whole_file(name);
    let mut definitions = texts.iter().filter(|(path, _)| project_of(path).is_some());
    match (definitions.next(), definitions.next()) {
        (Some((path, text)), None) => super::read(path, text, &|path| texts.get(path).cloned(), report),
        (Some(_), Some(_)) => {
            report.add(
                Diagnostic::error(Code::InvalidValue, &span, "this archive holds several projects")
                    .help("zip each on its own"),
            );
            Outcome::Broken
        }
        (None, _) => Outcome::NotAnApi(
            Diagnostic::warning(
                Code::NotAnApi,
                &span,
                "this archive has no Definitions/swagger.yaml, so it is not served",
            )
            .help("zip an apictl project, or unpack the API file into the folder"),
        ),
    }
}

fn unzip(name: &str, bytes: &[u8]) -> Result<BTreeMap<String, Arc<Text>>, Diagnostic> {
    let span = Span::whole_file(name);
    let damaged = |error: &dyn std::fmt::Display| {
        Diagnostic::error(Code::Unreadable, &span, format!("cannot unpack this archive: {error}"))
            .help("zip the project again")
    };
    let too_big = || {
        Diagnostic::error(Code::LimitExceeded, &span, "this archive unpacks to more than 32 MiB")
            .help("leave out what routing does not need")
    };
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).map_err(|error| damaged(&error))?;
    if archive.decompressed_size().is_some_and(|size| size > limits::FILE_BYTES.into()) {
        return Err(too_big());
    }
    let mut room = limits::FILE_BYTES;
    let mut texts = BTreeMap::new();
    for index in 0..archive.len() {
        let entry = archive.by_index(index).map_err(|error| damaged(&error))?;
        let path = String::from_utf8_lossy(entry.name_raw()).replace('\\', "/").trim_start_matches("./").to_owned();
        let is_document =
            [".yaml", ".yml", ".json"].iter().any(|extension| path.to_ascii_lowercase().ends_with(extension));
        if !is_document || path.split('/').any(|part| part.starts_with('.') || part == "__MACOSX") {
            continue;
        }
        // The sizes that an archive declares may lie.
        let mut content = Vec::new();
        entry.take(room + 1).read_to_end(&mut content).map_err(|error| damaged(&error))?;
        room = room.checked_sub(content.len() as u64).ok_or_else(too_big)?;
        let text = Text::decode(format!("{name}/{}", printable(&path)), &content, Origin::Api);
        texts.insert(path, text);
    }
    Ok(texts)
}
