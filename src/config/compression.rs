//! `[router.filters.compression]`.

use super::section::{Section, within};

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

pub struct Direction {
    pub enabled: bool,
    pub minimum_length: u32,
    /// Empty for Envoy's list of text types.
    pub content_types: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Strategy {
    Default,
    Filtered,
    HuffmanOnly,
    Rle,
    Fixed,
}

pub(super) const STRATEGIES: [(&str, Strategy); 5] = [
    ("defaultStrategy", Strategy::Default),
    ("gzipFiltered", Strategy::Filtered),
    ("gzipHuffmanOnly", Strategy::HuffmanOnly),
    ("gzipRLE", Strategy::Rle),
    ("gzipFixed", Strategy::Fixed),
];

impl Compression {
    pub(super) fn read(table: &Section<'_>) -> Option<Compression> {
        let direction = |table: &Section<'_>, by_default: bool| Direction {
            enabled: table.boolean("enabled").unwrap_or(by_default),
            minimum_length: table.integer("minimumContentLength", 0..=u32::MAX).unwrap_or(30),
            content_types: table.words("contentType").unwrap_or_default(),
        };
        table.one_of("library", &[("gzip", ())]);
        let (response, with_etag) = within(table.table("responseDirection"), |response| {
            (direction(response, true), response.boolean("enableForEtagHeader").unwrap_or(true))
        });
        let compression = within(table.table("libraryProperties"), |gzip| Compression {
            request: within(table.table("requestDirection"), |request| direction(request, false)),
            response,
            with_etag,
            memory_level: gzip.integer("memoryLevel", 1..=9).unwrap_or(3),
            window_bits: gzip.integer("windowBits", 9..=15).unwrap_or(12),
            level: gzip.integer("compressionLevel", 1..=9).unwrap_or(9),
            strategy: gzip.one_of("compressionStrategy", &STRATEGIES).unwrap_or(Strategy::Default),
            chunk_size: gzip.integer("chunkSize", 4096..=65536).unwrap_or(4096),
        });
        table.boolean("enabled").unwrap_or(table.span().is_some()).then_some(compression)
    }
}
