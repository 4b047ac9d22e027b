//! A log's lines, in bounded memory, however the file was saved.

use std::io::{self, BufRead, Cursor, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

/// Well above Envoy's 60 KiB of headers.
const LONGEST_LINE: usize = 256 << 10;
const GZIP: &[u8] = &[0x1F, 0x8B];

/// Gives the first `count` bytes, or all if there are fewer, and a reader of the whole input.
pub fn peek<R: Read>(mut input: R, count: usize) -> io::Result<(Vec<u8>, impl Read + use<R>)> {
    let mut head = Vec::new();
    (&mut input).take(count as u64).read_to_end(&mut head)?;
    Ok((head.clone(), Cursor::new(head).chain(input)))
}

/// Decompresses gzip, and converts UTF-16 that has a byte order mark to UTF-8. Other bytes pass unchanged.
pub fn decode<'a>(input: impl Read + 'a) -> io::Result<impl Read + 'a> {
    let (head, input) = peek(input, GZIP.len())?;
    let input: Box<dyn Read> = if head == GZIP { Box::new(MultiGzDecoder::new(input)) } else { Box::new(input) };
    Ok(DecodeReaderBytesBuilder::new().utf8_passthru(true).build(input))
}

/// Gives `take` each line, which ends with LF, CRLF or CR. It gets `None` for a line that is too long, or that a read
/// error breaks off.
pub fn for_each(mut input: impl BufRead, mut take: impl FnMut(Option<&str>)) -> io::Result<()> {
    let (mut line, mut follows_cr) = (Vec::new(), false);
    loop {
        let chunk = match input.fill_buf() {
            Ok(chunk) => chunk,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Err(error) => {
                if !line.is_empty() {
                    take(None);
                }
                return Err(error);
            }
        };
        let text = &chunk[..memchr::memchr2(b'\n', b'\r', chunk).unwrap_or(chunk.len())];
        let (ending, is_at_end) = (chunk.get(text.len()).copied(), chunk.is_empty());
        let completes_crlf = follows_cr && chunk.first() == Some(&b'\n');
        follows_cr = ending == Some(b'\r');
        // A log that was truncated while open starts with zeros.
        let zeros = if line.is_empty() { text.iter().take_while(|byte| **byte == 0).count() } else { 0 };
        line.extend_from_slice(&text[zeros..text.len().min(zeros + LONGEST_LINE + 1 - line.len())]);
        let consumed = text.len() + usize::from(ending.is_some());
        input.consume(consumed);
        if is_at_end || (ending.is_some() && !completes_crlf) {
            let (text, _) = encoding_rs::UTF_8.decode_without_bom_handling(&line);
            take((line.len() <= LONGEST_LINE).then_some(&text));
            line.clear();
        }
        if is_at_end {
            return Ok(());
        }
    }
}
