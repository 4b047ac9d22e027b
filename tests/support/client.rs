//! HTTP/1.1 over a plain socket, so that a test decides every byte and every pause.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::PATIENCE;

/// How late any timer may be seen while other tests keep the cores busy.
const LATE_MILLIS: u64 = 250;
/// Envoy's timers run on a coarse clock.
const EARLY_MILLIS: u64 = 25;
/// Before Envoy closes an HTTP/1.1 connection that has had a response, it waits this long for the client to close it.
pub const DELAYED_CLOSE_MILLIS: u64 = 1000;

pub trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

pub struct Connection {
    pub stream: BufReader<Box<dyn Stream>>,
    /// When the last request began.
    began: Instant,
}

/// The first line and the headers of a request or a response.
#[derive(Clone, Debug)]
pub struct Head {
    pub line: Vec<String>,
    pub headers: Vec<(String, String)>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub head: Head,
    pub body: Vec<u8>,
    /// False if the connection ended in the middle of the body.
    pub is_whole: bool,
    pub took: Duration,
}

pub fn try_get(port: u16, target: &str) -> io::Result<Reply> {
    Connection::open(port)?.request("GET", target, &[], b"")
}

#[track_caller]
pub fn get(port: u16, target: &str) -> Reply {
    try_get(port, target).unwrap()
}

/// Checks that a timer of `millis` ended the wait. It may be late by [`LATE_MILLIS`] and a tenth of its length.
#[track_caller]
pub fn assert_took(took: Duration, millis: u64) {
    let allowed = millis.saturating_sub(EARLY_MILLIS)..millis + LATE_MILLIS + millis / 10;
    assert!(allowed.contains(&(took.as_millis() as u64)), "it took {took:?}, and {millis} ms allows {allowed:?}");
}

fn read_line(stream: &mut impl BufRead) -> io::Result<String> {
    let mut line = Vec::new();
    match stream.read_until(b'\n', &mut line)? {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok(String::from_utf8_lossy(&line).trim_end().into()),
    }
}

impl Head {
    pub fn read(stream: &mut impl BufRead) -> io::Result<Head> {
        let mut head = Head { line: read_line(stream)?.split(' ').map(Into::into).collect(), headers: Vec::new() };
        while let Some((name, value)) = read_line(stream)?.split_once(':') {
            head.headers.push((name.to_ascii_lowercase(), value.trim().into()));
        }
        Ok(head)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(key, _)| key == name).map(|(_, value)| &**value)
    }

    pub fn read_body(&self, stream: &mut impl BufRead, body: &mut Vec<u8>) -> io::Result<()> {
        let mut take = |stream: &mut dyn BufRead, length: u64| match stream.take(length).read_to_end(body)? as u64 {
            read if read == length => Ok(()),
            _ => Err(io::Error::from(io::ErrorKind::UnexpectedEof)),
        };
        if self.get("transfer-encoding").is_none() {
            return take(stream, self.get("content-length").map_or(0, |length| length.parse().unwrap()));
        }
        loop {
            let length = u64::from_str_radix(&read_line(stream)?, 16).map_err(io::Error::other)?;
            take(stream, length)?;
            read_line(stream)?;
            if length == 0 {
                return Ok(());
            }
        }
    }
}

impl Connection {
    pub fn socket(port: u16) -> io::Result<TcpStream> {
        let socket = TcpStream::connect(("127.0.0.1", port))?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        Ok(socket)
    }

    pub fn open(port: u16) -> io::Result<Connection> {
        Connection::socket(port).map(Connection::over)
    }

    pub fn over(stream: impl Stream + 'static) -> Connection {
        Connection { stream: BufReader::new(Box::new(stream)), began: Instant::now() }
    }

    pub fn send(&mut self, text: &str) {
        self.stream.get_mut().write_all(text.as_bytes()).unwrap();
    }

    pub fn request(&mut self, method: &str, target: &str, headers: &[&str], body: &[u8]) -> io::Result<Reply> {
        let mut head = format!("{method} {target} HTTP/1.1\r\n");
        if !headers.iter().any(|header| header.starts_with("host:")) {
            head += "host: localhost\r\n";
        }
        if !body.is_empty() {
            head += &format!("content-length: {}\r\n", body.len());
        }
        head.extend(headers.iter().chain(&[""]).flat_map(|header| [header, "\r\n"]));
        self.began = Instant::now();
        // The answer may come before all of the body is taken.
        let written = self.stream.get_mut().write_all(&[head.as_bytes(), body].concat());
        self.read(method != "HEAD").or_else(|error| written.and(Err(error)))
    }

    pub fn reply(&mut self) -> Reply {
        self.read(true).unwrap()
    }

    fn read(&mut self, has_body: bool) -> io::Result<Reply> {
        let (head, mut body) = (Head::read(&mut self.stream)?, Vec::new());
        let is_whole = !has_body || head.read_body(&mut self.stream, &mut body).is_ok();
        Ok(Reply { status: head.line[1].parse().unwrap(), head, body, is_whole, took: self.began.elapsed() })
    }

    /// Gives what came before the end, and the time since the last request began.
    #[track_caller]
    pub fn until_closed(&mut self) -> (String, Duration) {
        let mut rest = Vec::new();
        if let Err(error) = self.stream.read_to_end(&mut rest) {
            assert_eq!(error.kind(), io::ErrorKind::ConnectionReset, "the connection stayed open");
        }
        (String::from_utf8_lossy(&rest).into(), self.began.elapsed())
    }
}

impl Reply {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("{} with no JSON: {}", self.status, self.text()))
    }

    /// What the backend says that it was asked.
    #[track_caller]
    pub fn echo(&self) -> Value {
        assert_eq!(self.status, 200, "{}", self.text());
        self.json()
    }

    /// A header that the backend got.
    #[track_caller]
    pub fn sent_header(&self, name: &str) -> Option<String> {
        self.echo()["headers"][name].as_str().map(Into::into)
    }

    /// The time that the backend was given, in whole seconds.
    #[track_caller]
    pub fn deadline(&self) -> u64 {
        let echo = self.echo();
        echo["headers"]["x-envoy-expected-rq-timeout-ms"].as_str().unwrap().parse::<u64>().unwrap().div_ceil(1000)
    }

    /// The gateway's JSON error.
    #[track_caller]
    pub fn assert_error(&self, status: u16, code: &str) {
        assert_eq!((self.status, self.json()["code"].as_str()), (status, Some(code)), "{}", self.text());
        assert_eq!(self.head.get("content-type"), Some("application/json"));
        assert!(self.json()["message"].is_string() && self.json()["description"].is_string());
    }

    /// The gateway's JSON error, naming `timeout`, after about `millis`.
    #[track_caller]
    pub fn assert_timeout(&self, status: u16, code: &str, timeout: &str, millis: u64) {
        self.assert_error(status, code);
        super::assert_has(self.json()["description"].as_str().unwrap(), &[&format!("{timeout} timeout")]);
        assert_took(self.took, millis);
    }

    /// Checks that a timer of `millis` cut off a response that had begun.
    #[track_caller]
    pub fn assert_cut_off(&self, millis: u64) {
        assert_eq!((self.status, self.is_whole), (200, false));
        assert_took(self.took, millis + DELAYED_CLOSE_MILLIS);
    }

    #[track_caller]
    pub fn assert_route_timeout(&self, millis: u64) {
        self.assert_timeout(504, "102504", "route", millis);
    }
}
