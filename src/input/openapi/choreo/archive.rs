//! An `apictl` project in a zip. Only the files that routing asks for are unpacked.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::io::{self, Cursor, Read};
use std::sync::Arc;

use flate2::Crc;
use flate2::bufread::DeflateDecoder;
use zip::{CompressionMethod, ZipArchive};

use crate::base::{Code, Diagnostic, Origin, Report, Span, Text, endpoint_certificates, limits, printable};
use crate::input::openapi::{self, Outcome, Targets, project_of};

struct Archive<'a> {
    name: &'a str,
    zip: ZipArchive<Cursor<&'a [u8]>>,
    /// The index in the zip of each YAML or JSON file.
    documents: BTreeMap<String, usize>,
    has_certificates: bool,
    unpacked: BTreeMap<usize, Arc<Text>>,
    /// The bytes that may still be unpacked.
    room: u64,
    /// All files share this decoder, since each new decoder leaves glibc with 40 KiB that it cannot reuse.
    decoder: DeflateDecoder<Cursor<Vec<u8>>>,
}

pub fn read_zip(name: &str, bytes: &[u8], report: &Report) -> Outcome {
    let Ok(archive) = Archive::open(name, bytes).map_err(|error| report.add(error)) else { return Outcome::Broken };
    let span = Span::whole_file(name);
    if archive.has_certificates {
        report.add(endpoint_certificates::not_supported(&span));
    }
    let definitions: Vec<_> = archive.documents.keys().filter(|path| project_of(path).is_some()).cloned().collect();
    let Some(path) = definitions.first() else {
        let message = "this archive has no Definitions/swagger.yaml, so it is not served";
        let help = "zip an apictl project, or unpack the API file into the folder";
        return Outcome::NotAnApi(Diagnostic::warning(Code::NotAnApi, &span, message).help(help));
    };
    if definitions.len() > 1 {
        let error = Diagnostic::error(Code::InvalidValue, &span, "this archive holds several projects");
        report.add(error.help("zip each on its own"));
        return Outcome::Broken;
    }
    let archive = RefCell::new(archive);
    let files = |path: &str| archive.borrow_mut().unpack(path).map_err(|error| report.add(error)).ok()?;
    let Some(text) = files(path) else { return Outcome::Broken };
    openapi::read(path, &text, &files, &Targets::default(), report).0
}

fn damaged(name: &str, error: &dyn Display) -> Diagnostic {
    Diagnostic::error(Code::Unreadable, &Span::whole_file(name), format!("cannot unpack this archive: {error}"))
        .help("zip the project again")
}

fn too_big(name: &str) -> Diagnostic {
    Diagnostic::error(Code::LimitExceeded, &Span::whole_file(name), "this archive unpacks to more than 32 MiB")
        .help("leave out what routing does not need")
}

impl<'a> Archive<'a> {
    fn open(name: &'a str, bytes: &'a [u8]) -> Result<Archive<'a>, Diagnostic> {
        let mut zip = ZipArchive::new(Cursor::new(bytes)).map_err(|error| damaged(name, &error))?;
        if zip.decompressed_size().is_some_and(|size| size > limits::FILE_BYTES.into()) {
            return Err(too_big(name));
        }
        let (mut documents, mut has_certificates) = (BTreeMap::new(), false);
        for index in 0..zip.len() {
            let entry = zip.by_index_raw(index).map_err(|error| damaged(name, &error))?;
            let path = String::from_utf8_lossy(entry.name_raw()).replace('\\', "/").trim_start_matches("./").to_owned();
            has_certificates |= !entry.is_dir() && path.rsplit('/').nth(1) == Some(endpoint_certificates::FOLDER);
            let is_document =
                [".yaml", ".yml", ".json"].iter().any(|extension| path.to_ascii_lowercase().ends_with(extension));
            if is_document && !path.split('/').any(|part| part.starts_with('.') || part == "__MACOSX") {
                documents.insert(path, index);
            }
        }
        let (room, decoder) = (limits::FILE_BYTES, DeflateDecoder::new(Cursor::default()));
        Ok(Archive { name, zip, documents, has_certificates, unpacked: BTreeMap::new(), room, decoder })
    }

    fn unpack(&mut self, path: &str) -> Result<Option<Arc<Text>>, Diagnostic> {
        let (name, Some(&index)) = (self.name, self.documents.get(path)) else { return Ok(None) };
        if !self.unpacked.contains_key(&index) {
            let content = self.inflate(index).map_err(|error| damaged(name, &error))?;
            self.room = self.room.checked_sub(content.len() as u64).ok_or_else(|| too_big(name))?;
            // A zip is stored as it came, so a stored copy may hold UTF-16 with no byte order mark.
            let content = match content[..] {
                [1..=255, 0, _, 0, ..] => [b"\xFF\xFE", &content[..]].concat(),
                [0, 1..=255, 0, _, ..] => [b"\xFE\xFF", &content[..]].concat(),
                _ => content,
            };
            self.unpacked.insert(index, Text::decode(format!("{name}/{}", printable(path)), &content, Origin::Api));
        }
        Ok(self.unpacked.get(&index).cloned())
    }

    /// Unpacks one file, and stops one byte past `room`, since the sizes that an archive declares may be false.
    fn inflate(&mut self, index: usize) -> io::Result<Vec<u8>> {
        let (mut entry, mut content) = (self.zip.by_index_raw(index)?, Vec::new());
        if entry.compression() != CompressionMethod::Deflated || entry.encrypted() {
            drop(entry);
            return self.zip.by_index(index)?.take(self.room + 1).read_to_end(&mut content).map(|_| content);
        }
        let (mut deflated, mut crc) = (Vec::new(), Crc::new());
        entry.read_to_end(&mut deflated)?;
        self.decoder.reset(Cursor::new(deflated));
        (&mut self.decoder).take(self.room + 1).read_to_end(&mut content)?;
        crc.update(&content);
        let is_whole = crc.sum() == entry.crc32() || content.len() as u64 > self.room;
        if is_whole { Ok(content) } else { Err(io::Error::other("a checksum is wrong")) }
    }
}
