//! A log's lines, in bounded memory, however the file was saved.

use std::io::{self, BufRead, Cursor, Read};

use flate2::read::MultiGzDecoder;

/// Well above Envoy's 60 KiB of headers.
const LONGEST_LINE: usize = 256 << 10;
const GZIP: &[u8] = &[0x1F, 0x8B];

pub enum Line<'a> {
    Text(&'a str),
    TooLong,
}

/// The first `count` bytes, or fewer at the end, and the whole input again.
pub fn peek<R: Read>(mut input: R, count: usize) -> io::Result<(Vec<u8>, impl Read + use<R>)> {
    let mut head = Vec::new();
    (&mut input).take(count as u64).read_to_end(&mut head)?;
    Ok((head.clone(), Cursor::new(head).chain(input)))
}

pub fn decompressed<'a>(input: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let (head, input) = peek(input, GZIP.len())?;
    Ok(if head == GZIP { Box::new(MultiGzDecoder::new(input)) } else { Box::new(input) })
}

/// With one byte for each ASCII character, also where PowerShell has written UTF-16. `head` is how it starts.
pub fn as_bytes<'a>(head: &[u8], input: impl Read + 'a) -> Box<dyn Read + 'a> {
    if let [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] = head { Box::new(WithoutZeros(input)) } else { Box::new(input) }
}

struct WithoutZeros<R>(R);

impl<R: Read> Read for WithoutZeros<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let (read, mut kept) = (self.0.read(buffer)?, 0);
            for at in 0..read {
                buffer[kept] = buffer[at];
                kept += usize::from(buffer[at] != 0);
            }
            if kept > 0 || read == 0 {
                return Ok(kept);
            }
        }
    }
}

/// A line ends with LF, CRLF or CR. After an error, the line that it broke off counts as too long.
pub fn for_each(mut input: impl BufRead, mut take: impl FnMut(Line<'_>)) -> io::Result<()> {
    let mut give = |line: Option<&[u8]>| match line.filter(|line| line.len() <= LONGEST_LINE) {
        Some(line) => match str::from_utf8(line) {
            Ok(text) => take(Line::Text(text)),
            Err(_) => take(Line::Text(&String::from_utf8_lossy(line))),
        },
        None => take(Line::TooLong),
    };
    // The start of a line that the buffer did not hold whole. It stops growing once it is too long.
    let mut begun: Vec<u8> = Vec::new();
    let extend = |begun: &mut Vec<u8>, more: &[u8]| {
        // A log that was truncated while open starts with zeros.
        let more = if begun.is_empty() { &more[more.iter().take_while(|byte| **byte == 0).count()..] } else { more };
        begun.extend_from_slice(&more[..more.len().min(LONGEST_LINE + 1 - begun.len())]);
    };
    let mut byte_before_chunk = 0;
    loop {
        let chunk = match input.fill_buf() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Err(error) => {
                (!begun.is_empty()).then(|| give(None));
                return Err(error);
            }
            Ok([]) => {
                give(Some(&begun));
                return Ok(());
            }
            Ok(chunk) => chunk,
        };
        let mut start = 0;
        for end in memchr::memchr2_iter(b'\n', b'\r', chunk) {
            let before = end.checked_sub(1).map_or(byte_before_chunk, |before| chunk[before]);
            match [before, chunk[end]] {
                [b'\r', b'\n'] => {}
                _ if begun.is_empty() => give(Some(&chunk[start..end])),
                _ => {
                    extend(&mut begun, &chunk[start..end]);
                    give(Some(&begun));
                    begun.clear();
                }
            }
            start = end + 1;
        }
        extend(&mut begun, &chunk[start..]);
        let length = chunk.len();
        byte_before_chunk = chunk[length - 1];
        input.consume(length);
    }
}
