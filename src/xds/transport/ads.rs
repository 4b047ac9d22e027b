//! One ADS stream: feeds requests and edits to a session, and its responses to the proxy.
//!
//! The response body drives it all, so a proxy that stops reading stops only its own stream.

use std::hash::{BuildHasher, RandomState};
use std::iter::Peekable;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use bytes::Bytes;
use futures_util::future::OptionFuture;
use http::HeaderMap;
use http_body::Frame;
use http_body_util::StreamBody;
use hyper::body::Incoming;
use tonic::Status;
use tonic::body::Body;

use super::connections::Busy;
use super::frames::{Inbox, next_chunk};
use super::{Shared, shortened};
use crate::base::limits;
use crate::base::text::printable;
use crate::envoy::resource::Kind;
use crate::xds::fleet::{Member, Proxy};
use crate::xds::protocol::{Protocol, Request};
use crate::xds::session::Session;
use crate::xds::{Admission, Nack};

struct Stream {
    shared: Shared,
    protocol: Protocol,
    is_secured: bool,
    authority: String,
    inbox: Inbox,
    /// `None` before the first request.
    member: Option<Member>,
    /// The first requests, with their size, until a session starts on them.
    unanswered: Option<(Vec<Request>, usize)>,
    /// The proxy came with resources from an earlier stream.
    holds_resources: bool,
    /// Its route tables were the published ones, so it knows no more than this hourgate.
    came_in_step: bool,
    /// It has had a target on this stream.
    has_been_served: bool,
    /// The log has said that the proxy has no environment.
    is_lost: bool,
    _busy: Busy,
    outbox: Option<Peekable<Box<dyn Iterator<Item = Bytes> + Send>>>,
    logged: Vec<Nack>,
    /// When the oldest edit that the proxy has yet to acknowledge was noticed.
    behind_since: Option<Instant>,
}

pub fn serve(
    shared: Shared,
    protocol: Protocol,
    is_secured: bool,
    request: http::Request<Incoming>,
    busy: Busy,
) -> http::Response<Body> {
    let authority = request.uri().authority().map_or("", |authority| shortened(authority.as_str())).to_owned();
    let stream = Box::new(Stream {
        shared,
        protocol,
        is_secured,
        authority,
        inbox: Inbox::new(request.into_body()),
        member: None,
        unanswered: Some(Default::default()),
        holds_resources: false,
        came_in_step: false,
        has_been_served: false,
        is_lost: false,
        _busy: busy,
        outbox: None,
        logged: Vec::new(),
        behind_since: None,
    });
    let frames = futures_util::stream::unfold(Some(stream), async |stream| {
        let mut stream = stream?;
        match stream.next().await {
            Ok(chunk) => Some((Ok::<_, Status>(Frame::data(chunk)), Some(stream))),
            Err(status) => {
                let mut trailers = HeaderMap::new();
                Some((status.add_header(&mut trailers).map(|()| Frame::trailers(trailers)), None))
            }
        }
    });
    let mut response = http::Response::new(Body::new(StreamBody::new(frames)));
    response.headers_mut().insert(http::header::CONTENT_TYPE, tonic::metadata::GRPC_CONTENT_TYPE);
    response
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
            tokio::select! {
                message = self.inbox.next() => self.take_request(&message?.ok_or_else(|| Status::ok(""))?)?,
                changed = self.shared.publications.changed() => match changed {
                    Ok(()) => self.take_publication(),
                    Err(_) => return Err(Status::unavailable("hourgate is stopping")),
                },
                Some(()) = timer => {}
            }
        }
    }

    /// Puts the session's next response in the outbox, and gives the time to ask it again.
    fn step(&mut self) -> Option<Instant> {
        let proxy = &self.member.as_ref().filter(|member| !member.proxy.is_on_hold.load(Ordering::Relaxed))?.proxy;
        let mut session = proxy.session();
        if let Some(response) = session.next(Instant::now()) {
            let pieces: Box<dyn Iterator<Item = Bytes> + Send> = Box::new(response.encode(self.protocol));
            self.outbox = Some(pieces.peekable());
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
        let Some(Member { proxy, .. }) = &self.member else { return };
        let found = publication.for_node(&proxy.id, &proxy.cluster);
        if !std::mem::replace(&mut self.is_lost, found.is_none()) && self.is_lost {
            tracing::error!("proxy {:?} {}", proxy.id, printable(&publication.lack_of_environment()));
        }
        let target = match found {
            Some((_, target)) => Some(target),
            None if self.holds_resources || self.has_been_served => publication.for_orphan(&proxy.id, &proxy.cluster),
            None => None,
        };
        let is_admitted = publication.admitted == Admission::Everyone || self.came_in_step;
        let is_on_hold = self.holds_resources && (target.is_none() || !is_admitted);
        proxy.is_on_hold.store(is_on_hold, Ordering::Relaxed);
        if is_on_hold {
            return;
        }
        self.has_been_served |= target.is_some();
        let mut session = proxy.session();
        if let Some((requests, _)) = self.unanswered.take() {
            if let Some((environment, _)) = found {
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
                session: Session::new(self.protocol, Arc::default(), 0).into(),
            })
        });
        let proxy = member.proxy.clone();
        let is_first =
            Kind::from_type_url(&request.type_url).is_some_and(|kind| !proxy.session().channel(kind).is_open());
        let reveals_resources = is_first && !self.holds_resources && request.holds_resources();
        self.holds_resources |= reveals_resources;
        let reveals_tables =
            is_first && Kind::from_type_url(&request.type_url) == Some(Kind::Table) && request.holds_resources();
        if reveals_tables {
            let publication = self.shared.publications.borrow();
            let found = publication.for_node(&proxy.id, &proxy.cluster);
            self.came_in_step =
                found.is_some_and(|(_, target)| request.holds_only(target.snapshot.resources(Kind::Table)));
        }
        match &mut self.unanswered {
            Some((requests, bytes)) => {
                requests.push(request);
                *bytes += message.len() + size_of::<Request>();
            }
            None => proxy.session().receive(request, Instant::now()),
        }
        if self.unanswered.is_some() || reveals_resources || reveals_tables {
            self.take_publication();
        }
        if proxy.session().asks_too_much()
            || self.unanswered.as_ref().is_some_and(|(_, bytes)| *bytes > limits::XDS_NAME_BYTES)
        {
            return Err(Status::resource_exhausted("the resource names on this stream take more than 32 MiB"));
        }
        Ok(())
    }
}
