//! `[router.filters.compression]`.

use std::fmt;

use crate::base::Redactable;
use crate::input::reader::{BOOLEAN, Block, COUNT, GatewayTable, Integer, OneOf, Risk, WORDS, or_off};

#[derive(Clone)]
pub struct Compression {
    pub request: Direction,
    pub response: Direction,
    pub with_etag: bool,
    pub memory_level: u32,
    pub window_bits: u32,
    pub level: u32,
    pub strategy: Strategy,
    pub chunk_size: u32,
}

#[derive(Clone)]
pub struct Direction {
    pub enabled: bool,
    pub minimum_length: u32,
    /// Empty for Envoy's list of text types.
    pub content_types: Vec<Redactable>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Strategy {
    Default,
    Filtered,
    HuffmanOnly,
    Rle,
    Fixed,
}

const STRATEGIES: OneOf<Strategy> = OneOf(&[
    ("defaultStrategy", Strategy::Default),
    ("gzipFiltered", Strategy::Filtered),
    ("gzipHuffmanOnly", Strategy::HuffmanOnly),
    ("gzipRLE", Strategy::Rle),
    ("gzipFixed", Strategy::Fixed),
]);

impl Compression {
    pub fn read(filters: &GatewayTable<'_>) -> Option<Compression> {
        let table = filters.block.key("compression", "gzip, which is on when this table is there.").choreo_table();
        table.key("library", "The algorithm.").or(OneOf(&[("gzip", ())]), ());
        let response = table.key("responseDirection", "Compressing responses.").choreo_table();
        let gzip = table.key("libraryProperties", "zlib's settings.").choreo_table();
        let with_etag = response.key("enableForEtagHeader", "Also compress responses that have an ETag.");
        let compression = Compression {
            response: Direction::read(&response, true),
            with_etag: with_etag.or(BOOLEAN, true),
            request: Direction::read(&table.key("requestDirection", "Compressing requests.").choreo_table(), false),
            memory_level: gzip.key("memoryLevel", "zlib's memory level.").or(Integer(1..=9), 3),
            window_bits: gzip.key("windowBits", "zlib's window size.").or(Integer(9..=15), 12),
            level: gzip.key("compressionLevel", "zlib's level.").or(Integer(1..=9), 9),
            strategy: gzip.key("compressionStrategy", "zlib's strategy.").or(STRATEGIES, Strategy::Default),
            chunk_size: gzip.key("chunkSize", "The output buffer.").or(Integer(4096..=65536), 4096),
        };
        let is_enabled = table.key("enabled", "Whether it applies.").or(BOOLEAN, table.span().is_some());
        let compression = is_enabled.then_some(compression);
        filters.list("filters.compression", or_off(&compression), Risk::Harmless);
        compression
    }
}

impl Direction {
    fn read(table: &Block<'_>, is_on_by_default: bool) -> Direction {
        let types = table.key("contentType", "The types to compress; with none, Envoy's text types.");
        Direction {
            enabled: table.key("enabled", "Whether to compress.").or(BOOLEAN, is_on_by_default),
            minimum_length: table.key("minimumContentLength", "Shorter bodies stay as they are.").or(COUNT, 30),
            content_types: types.or(WORDS, Vec::new()),
        }
    }
}

impl fmt::Display for Direction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Direction { enabled, minimum_length, content_types } = self;
        if !enabled {
            return f.write_str("off");
        }
        write!(f, "from {minimum_length} bytes")?;
        content_types.iter().try_for_each(|kind| write!(f, " {kind}"))
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Compression { request, response, with_etag, memory_level, window_bits, level, strategy, chunk_size } = self;
        write!(f, "(requests {request}, responses {response}, enableForEtagHeader {with_etag}, ")?;
        write!(f, "compressionLevel {level}, memoryLevel {memory_level}, windowBits {window_bits}, ")?;
        write!(f, "chunkSize {chunk_size}, {})", STRATEGIES.name(strategy))
    }
}
