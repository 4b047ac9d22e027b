//! One ADS stream: feeds requests and edits to a session, and its responses to the proxy.
//!
//! The response body drives it all, so a proxy that stops reading stops only its own stream.

use std::hash::{BuildHasher, RandomState};
use std::iter::Peekable;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::OptionFuture;
use http_body::Frame;
use http_body_util::StreamBody;
use hyper::body::Incoming;
use tokio::sync::watch;
use tonic::Status;
use tonic::body::Body;

use super::connections::Busy;
use super::frames::{self, Inbox, next_chunk};
use super::{Shared, shortened};
use crate::base::{limits, printable};
use crate::envoy::Kind;
use crate::xds::fleet::{Member, Proxy, Report};
use crate::xds::{Admission, Nack, Protocol, Publication, Request, Session, Target, Vitals};

/// If a proxy's statistics stop for this long, they have moved to another connection. Its next stream follows them.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);

struct Stream {
    shared: Shared,
    protocol: Protocol,
    is_secured: bool,
    authority: String,
    inbox: Inbox,
    vitals: watch::Receiver<Option<Arc<Vitals>>>,
    last_vitals: Option<Instant>,
    /// `None` before the first request.
    member: Option<Member>,
    /// The first requests, with their size, until a session starts on them.
    first_requests: Option<(Vec<Request>, usize)>,
    gate: Gate,
    _busy: Busy,
    outbox: Option<Peekable<Box<dyn Iterator<Item = Bytes> + Send>>>,
    logged: Vec<Nack>,
    /// When the oldest edit that the proxy has yet to acknowledge was noticed.
    behind_since: Option<Instant>,
}

/// Decides which target a proxy gets, and whether the proxy is *on hold*: sent nothing, so that it keeps what it has.
/// Only a proxy that came with resources is put on hold, while it has no target or may know of more APIs than hourgate.
#[derive(Default)]
struct Gate {
    came_with_resources: bool,
    came_with_published_tables: bool,
    has_been_served: bool,
    lacks_environment: bool,
}

impl Gate {
    /// Takes a proxy's first request for `kind`. Returns whether the gate must decide again.
    fn read(&mut self, kind: Kind, first: &Request, proxy: &Proxy, publication: &Publication) -> bool {
        if !first.holds_resources() {
            return false;
        }
        if kind == Kind::Table {
            let found = publication.for_node(&proxy.id, &proxy.cluster);
            let published = found.map(|(_, target)| target.snapshot.resources(kind));
            self.came_with_published_tables = published.is_some_and(|tables| first.holds_only(tables));
        }
        !std::mem::replace(&mut self.came_with_resources, true) || kind == Kind::Table
    }

    /// Sets [`Proxy::is_on_hold`], and returns the proxy's target. It logs each time that the environment is lost.
    fn decide<'a>(&mut self, proxy: &Proxy, publication: &'a Publication) -> Option<&'a Arc<Target>> {
        let mut target = publication.for_node(&proxy.id, &proxy.cluster).map(|(_, target)| target);
        if target.is_none() && !self.lacks_environment {
            tracing::error!(
                "proxy {:?} {}",
                proxy.id,
                printable(&publication.lack_of_environment(&proxy.id, &proxy.cluster))
            );
        }
        self.lacks_environment = target.is_none();
        if target.is_none() && (self.came_with_resources || self.has_been_served) {
            target = publication.for_orphan(&proxy.id, &proxy.cluster);
        }
        let is_admitted = match publication.admitted {
            Admission::Everyone => true,
            Admission::EmptyProxies => false,
            Admission::Nobody | Admission::NewProxies => self.came_with_published_tables,
        };
        proxy.is_on_hold.store(self.came_with_resources && (target.is_none() || !is_admitted), Ordering::Relaxed);
        self.has_been_served |= target.is_some();
        target
    }
}

pub fn serve(
    shared: Shared,
    protocol: Protocol,
    is_secured: bool,
    request: http::Request<Incoming>,
    vitals: watch::Receiver<Option<Arc<Vitals>>>,
    busy: Busy,
) -> http::Response<Body> {
    let stream = Box::new(Stream {
        shared,
        protocol,
        is_secured,
        authority: request.uri().authority().map_or("", |authority| shortened(authority.as_str())).to_owned(),
        inbox: Inbox::new(request.into_body()),
        vitals,
        last_vitals: None,
        member: None,
        first_requests: Some(Default::default()),
        gate: Gate::default(),
        _busy: busy,
        outbox: None,
        logged: Vec::new(),
        behind_since: None,
    });
    let frames = futures_util::stream::unfold(Some(stream), async |stream| {
        let mut stream = stream?;
        match stream.next().await {
            Ok(chunk) => Some((Ok::<_, Status>(Frame::data(chunk)), Some(stream))),
            Err(status) => Some((frames::trailers(&status), None)),
        }
    });
    frames::response(StreamBody::new(frames))
}

impl Stream {
    /// The next bytes to send. An error is the status that ends the stream, which may be OK.
    async fn next(&mut self) -> Result<Bytes, Status> {
        loop {
            if let Some(chunk) = self.outbox.as_mut().and_then(next_chunk) {
                return Ok(chunk);
            }
            self.outbox = None;
            if self.shared.publications.has_changed().unwrap_or(false) {
                self.take_publication();
            }
            self.shared.admit(self.is_secured)?;
            let wake = self.step();
            if self.outbox.is_some() {
                continue;
            }
            let timer = OptionFuture::from(wake.map(|at| tokio::time::sleep_until(at.into())));
            let silence =
                OptionFuture::from(self.last_vitals.map(|at| tokio::time::sleep_until((at + LONGEST_SILENCE).into())));
            tokio::select! {
                message = self.inbox.next() => self.take_request(&message?)?,
                changed = self.shared.publications.changed() => {
                    changed.map_err(|_| Status::unavailable("hourgate is stopping"))?;
                    self.take_publication();
                }
                Ok(()) = self.vitals.changed() => self.take_vitals(),
                Some(()) = timer => {}
                Some(()) = silence => return Err(Status::aborted("the statistics no longer come over this connection")),
            }
        }
    }

    /// Puts the session's next response in the outbox, and gives the time to ask it again.
    fn step(&mut self) -> Option<Instant> {
        let proxy = &self.member.as_ref()?.proxy;
        if proxy.is_on_hold.load(Ordering::Relaxed) {
            return None;
        }
        let mut session = proxy.session();
        if let Some(response) = session.next(Instant::now()) {
            self.outbox = Some(response.encode(self.protocol).peekable());
        }
        let nacks = session.nacks();
        let is_new = |nack: &&Nack| !self.logged.iter().any(|old| old.file == nack.file && old.message == nack.message);
        nacks.iter().filter(is_new).for_each(|nack| self.shared.observer.nack_traced(&proxy.id, nack));
        if !nacks.is_empty() {
            self.behind_since = None;
        } else if let Some(since) = self.behind_since.take_if(|_| session.is_synced(&session.target().snapshot)) {
            self.shared.observer.acknowledged_edit(since.elapsed());
        }
        self.logged = nacks;
        session.wake()
    }

    fn take_publication(&mut self) {
        let publication = self.shared.publications.borrow_and_update().clone();
        let Some(Member { proxy, environment, .. }) = &mut self.member else { return };
        *environment = publication.for_node(&proxy.id, &proxy.cluster).map(|(name, _)| name.clone());
        let target = self.gate.decide(proxy, &publication);
        if proxy.is_on_hold.load(Ordering::Relaxed) {
            return;
        }
        let mut session = proxy.session();
        if let Some((requests, _)) = self.first_requests.take() {
            if let Some(environment) = environment {
                tracing::info!("proxy {:?} connected, in environment {environment:?}", proxy.id);
            }
            let (target, now) = (target.cloned().unwrap_or_default(), Instant::now());
            *session = Session::new(self.protocol, target, RandomState::new().hash_one(0));
            requests.into_iter().for_each(|request| session.receive(request, now));
        } else if let Some(target) = target {
            if target.snapshot.differs_from(&session.target().snapshot) {
                self.behind_since.get_or_insert(publication.saved_at);
            }
            session.set_target(target.clone());
        }
    }

    fn take_vitals(&mut self) {
        let Some(vitals) = self.vitals.borrow_and_update().clone() else { return };
        let Some(Member { proxy, .. }) = &self.member else { return };
        self.last_vitals = Some(Instant::now());
        proxy.session().set_resolved(vitals.resolved.clone());
        let clusters = proxy.session().channel(Kind::Cluster).acked.clone();
        let before =
            proxy.report.lock().replace(Report { vitals: vitals.clone(), clusters }).map(|report| report.vitals);
        if let Some((environment, _)) = self.shared.publications.borrow().for_node(&proxy.id, &proxy.cluster) {
            self.shared.traffic.receive_async(environment, vitals.async_calls_since(before.as_deref()));
        }
    }

    fn take_request(&mut self, message: &[u8]) -> Result<(), Status> {
        let (request, node) = Request::decode(self.protocol, message)
            .map_err(|error| Status::invalid_argument(format!("this is no discovery request: {error}")))?;
        if request.type_url.is_empty() {
            return Err(Status::invalid_argument("a request on an aggregated stream needs a type_url"));
        }
        if request.error.is_some() {
            self.shared.observer.nacked();
        }
        // Only the first request is sure to name the node.
        let member = self.member.get_or_insert_with(|| {
            let node = node.unwrap_or_default();
            self.shared.fleet.join(Proxy {
                id: shortened(&node.id).into(),
                cluster: shortened(&node.cluster).into(),
                authority: std::mem::take(&mut self.authority),
                protocol: self.protocol,
                is_on_hold: false.into(),
                report: None.into(),
                session: Session::new(self.protocol, Arc::default(), 0).into(),
            })
        });
        let proxy = member.proxy.clone();
        let must_decide = Kind::from_type_url(&request.type_url).is_some_and(|kind| {
            let is_first = !proxy.session().channel(kind).is_open();
            is_first && self.gate.read(kind, &request, &proxy, &self.shared.publications.borrow())
        });
        match &mut self.first_requests {
            Some((requests, bytes)) => {
                requests.push(request);
                *bytes += message.len() + size_of::<Request>();
            }
            None => proxy.session().receive(request, Instant::now()),
        }
        if self.first_requests.is_some() || must_decide {
            self.take_publication();
        }
        let held_bytes = self.first_requests.as_ref().map_or(0, |(_, bytes)| *bytes);
        if proxy.session().asks_too_much() || held_bytes > limits::XDS_NAME_BYTES {
            return Err(Status::resource_exhausted("the resource names on this stream take more than 32 MiB"));
        }
        Ok(())
    }
}
