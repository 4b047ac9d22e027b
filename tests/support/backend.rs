//! A backend that does what the request's query says, and answers with what it was asked.
//!
//! `delay=MS`, `status=N`, `fail=N` (only the first N such requests get `delay` and `status`),
//! `drip=N&gap=MS` (a body in N pieces), `hangup`, `garbage`,
//! `header=NAME:VALUE` (percent-encoded), `many=N` (headers) and `big=N` (bytes in one). A path that ends in `/delay-N` waits N seconds.
//! A test can also give the whole backend a [`Mood`].

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tokio_rustls::rustls::{ServerConfig, ServerConnection, StreamOwned};

use super::client::{Head, Stream};
use super::{sleep, wait_for, wait_until};

#[derive(Clone, Debug)]
pub struct Seen {
    pub target: String,
    pub head: Head,
    pub body: Vec<u8>,
    pub connection: usize,
    pub at: Instant,
}

/// How a backend treats every request, whatever its query.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Mood {
    #[default]
    Well,
    Hangs,
    Answers(u64),
    /// It answers nine requests in ten with this status, and the others with 404.
    MostlyAnswers(u64),
    /// It answers one request on each connection, and closes that as the next arrives.
    ClosesKeptConnections,
    /// It answers requests for `/healthz` with this status.
    Reports(u64),
    /// An answer takes this many milliseconds.
    Slow(u64),
    /// An answer takes this many milliseconds, and at random one in twenty takes twenty times that.
    SometimesSlow(u64),
    /// It works on one request at a time, for this many milliseconds, even if the caller has gone.
    OneAtATime(u64),
}

#[derive(Default)]
struct Record {
    mood: Mood,
    is_stopped: bool,
    /// In the place of the echo.
    body: Option<String>,
    requests: Vec<Seen>,
    closed: HashMap<usize, Instant>,
    /// When it will have done all its work so far.
    busy_until: Option<Instant>,
}

#[derive(Clone)]
pub struct Backend {
    pub port: u16,
    record: Arc<Mutex<Record>>,
}

impl Backend {
    pub fn start() -> Backend {
        Backend::on(TcpListener::bind("127.0.0.1:0").unwrap(), None)
    }

    pub fn on(listener: TcpListener, tls: Option<Arc<ServerConfig>>) -> Backend {
        let backend = Backend { port: listener.local_addr().unwrap().port(), record: Arc::default() };
        let shared = backend.clone();
        std::thread::spawn(move || {
            for (number, socket) in listener.incoming().flatten().enumerate() {
                if shared.record.lock().unwrap().is_stopped {
                    break;
                }
                let (backend, tls) = (shared.clone(), tls.clone());
                std::thread::spawn(move || {
                    drop(backend.serve(socket, tls, number));
                    backend.record.lock().unwrap().closed.insert(number, Instant::now());
                });
            }
        });
        backend
    }

    /// Closes its port, and waits until the gateway has closed the idle connections.
    pub fn stop(&self) {
        self.record.lock().unwrap().is_stopped = true;
        wait_until("the port to close", || TcpStream::connect(self.address()).is_err());
        for request in self.seen("") {
            wait_until("an idle connection's end", || {
                self.record.lock().unwrap().closed.contains_key(&request.connection)
            });
        }
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address())
    }

    pub fn set(&self, mood: Mood) {
        self.record.lock().unwrap().mood = mood;
    }

    pub fn set_body(&self, body: &str) {
        self.record.lock().unwrap().body = Some(body.into());
    }

    /// The requests whose targets have `part`.
    pub fn seen(&self, part: &str) -> Vec<Seen> {
        self.record.lock().unwrap().requests.iter().filter(|seen| seen.target.contains(part)).cloned().collect()
    }

    pub fn wait_for_request(&self, part: &str) -> Seen {
        wait_for(&format!("a request for {part}"), || self.seen(part).pop())
    }

    /// How long after the request its connection ended.
    pub fn wait_for_close(&self, request: &Seen) -> Duration {
        wait_for("the connection to end", || self.record.lock().unwrap().closed.get(&request.connection).copied())
            - request.at
    }

    fn serve(&self, socket: TcpStream, tls: Option<Arc<ServerConfig>>, connection: usize) -> io::Result<()> {
        socket.set_nodelay(true)?;
        let (raw, mut sni) = (socket.try_clone()?, None);
        let mut stream: BufReader<Box<dyn Stream>> = BufReader::new(match tls {
            None => Box::new(socket),
            Some(config) => {
                let mut secured = StreamOwned::new(ServerConnection::new(config).unwrap(), socket);
                secured.conn.complete_io(&mut secured.sock)?;
                sni = secured.conn.server_name().map(str::to_owned);
                Box::new(secured)
            }
        });
        for earlier in 0.. {
            let (head, mut body) = (Head::read(&mut stream)?, Vec::new());
            head.read_body(&mut stream, &mut body)?;
            let seen = Seen {
                target: head.line.get(1).ok_or(io::ErrorKind::InvalidData)?.clone(),
                head,
                body,
                connection,
                at: Instant::now(),
            };
            // Load would fill the memory.
            if !seen.target.contains("unrecorded") {
                self.record.lock().unwrap().requests.push(seen.clone());
            }
            let mood = self.record.lock().unwrap().mood;
            if earlier > 0 && mood == Mood::ClosesKeptConnections {
                break;
            }
            let headers: Value = seen.head.headers.iter().cloned().collect();
            let echo = json!({"method": seen.head.line[0], "target": seen.target, "port": self.port, "sni": sni, "headers": headers});
            let body = self.record.lock().unwrap().body.clone().unwrap_or_else(|| echo.to_string());
            self.answer(&seen, mood, &body, &mut stream, &raw)?;
        }
        Ok(())
    }

    fn answer(
        &self,
        seen: &Seen,
        mood: Mood,
        echo: &str,
        stream: &mut BufReader<Box<dyn Stream>>,
        raw: &TcpStream,
    ) -> io::Result<()> {
        let (path, query) = seen.target.split_once('?').unwrap_or((&seen.target, ""));
        let number = |name: &str| match (name, mood) {
            ("delay", Mood::Hangs) => Some(600_000),
            ("delay", Mood::Slow(millis)) => Some(millis),
            ("delay", Mood::OneAtATime(millis)) => {
                let (mut record, now) = (self.record.lock().unwrap(), Instant::now());
                let done = record.busy_until.unwrap_or(now).max(now) + Duration::from_millis(millis);
                Some((*record.busy_until.insert(done) - now).as_millis() as u64)
            }
            ("delay", Mood::SometimesSlow(millis)) => Some(if fastrand::u8(..20) == 0 { 20 * millis } else { millis }),
            ("status", Mood::Answers(status)) => Some(status),
            ("status", Mood::MostlyAnswers(status)) => Some(if fastrand::u8(..10) == 0 { 404 } else { status }),
            ("status", Mood::Reports(status)) if path == "/healthz" => Some(status),
            _ => query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('=')?.parse::<u64>().ok()),
        };
        let misbehaves = number("fail").is_none_or(|count| self.seen(&seen.target).len() as u64 <= count);
        let in_path = path.rsplit_once("/delay-").and_then(|(_, seconds)| seconds.parse::<u64>().ok());
        if let Some(millis) = number("delay").or(in_path.map(|seconds| seconds * 1000)).filter(|_| misbehaves) {
            // Waits by reading, to notice when the gateway hangs up.
            raw.set_read_timeout(Some(Duration::from_millis(millis.max(1))))?;
            if stream.fill_buf().is_ok() {
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
            raw.set_read_timeout(None)?;
        }
        if seen.head.get("upgrade").is_some() {
            stream
                .get_mut()
                .write_all(b"HTTP/1.1 101 Switching\r\nupgrade: websocket\r\nconnection: upgrade\r\n\r\n")?;
            return io::copy(stream, &mut raw.try_clone()?).and(Err(io::ErrorKind::UnexpectedEof.into()));
        }
        let stream = stream.get_mut();
        match (query, number("drip")) {
            ("hangup", _) => Err(io::ErrorKind::ConnectionAborted.into()),
            ("garbage", _) => stream.write_all(b"this is not HTTP\r\n\r\n"),
            (_, Some(pieces)) => {
                stream.write_all(
                    b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n",
                )?;
                for _ in 0..pieces {
                    stream.write_all(b"1\r\nx\r\n")?;
                    sleep(number("gap").unwrap());
                }
                stream.write_all(b"0\r\n\r\n")
            }
            _ => {
                let status = number("status").filter(|_| misbehaves).unwrap_or(200);
                let asked = query.split('&').filter_map(|pair| pair.strip_prefix("header="));
                let headers: String = asked
                    .map(|header| percent_encoding::percent_decode_str(header).decode_utf8_lossy().into_owned())
                    .chain((0..number("many").unwrap_or(0)).map(|index| format!("h{index}: x")))
                    .chain(number("big").map(|bytes| format!("big: {}", "x".repeat(bytes as usize))))
                    .map(|header| header + "\r\n")
                    .collect();
                let head = format!(
                    "HTTP/1.1 {status} X\r\n{headers}content-type: application/json\r\ncontent-length: {}\r\n\r\n",
                    echo.len()
                );
                stream.write_all((head + if seen.head.line[0] == "HEAD" { "" } else { echo }).as_bytes())
            }
        }
    }
}

/// A port whose queue is full, so that connecting to it neither succeeds nor fails.
pub struct BlackHole {
    pub address: String,
    _held: (TcpListener, Vec<TcpStream>),
}

impl BlackHole {
    pub fn open() -> BlackHole {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        socket2::SockRef::from(&listener).listen(1).unwrap();
        let address = listener.local_addr().unwrap();
        let queued = std::iter::from_fn(|| TcpStream::connect_timeout(&address, Duration::from_millis(300)).ok());
        BlackHole { address: address.to_string(), _held: (listener, queued.collect()) }
    }
}
