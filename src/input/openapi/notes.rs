//! What a level's documentation and other tools' extensions say about its routes.

use super::LevelKind;
use super::foreign_timeouts::{self, ForeignTimeout};
use super::parameters::{self, LongParameter};
use super::refs::Resolver;
use crate::base::fields::Fields;
use crate::base::tree::Node;
use crate::input::reader::Setting;

const EVENT_STREAM: &str = "text/event-stream";

pub struct Notes {
    /// The path that the backend expects, by `servers` or `basePath`, where the level names no backend.
    pub backend_path: Option<String>,
    pub foreign_timeouts: Vec<ForeignTimeout>,
    /// Where an operation declares server-sent events.
    pub event_stream: Option<Setting<()>>,
    pub long_parameters: Vec<LongParameter>,
}

/// `None` if there are none, as for most levels. `document_produces` is Swagger's top-level `produces`.
pub fn read<'a>(
    level: &Fields<'a>,
    kind: LevelKind,
    backend_path: Option<String>,
    resolver: &Resolver<'a>,
    document_produces: Option<Node<'a>>,
) -> Option<Box<Notes>> {
    // Swagger's top-level `parameters` are only definitions.
    let parameters = level.peek("parameters").filter(|_| kind != LevelKind::Api);
    let notes = Notes {
        backend_path,
        foreign_timeouts: foreign_timeouts::read(level),
        event_stream: (kind == LevelKind::Operation)
            .then(|| event_stream(level, resolver, document_produces))
            .flatten(),
        long_parameters: parameters.map_or_else(Vec::new, |list| parameters::read(list, resolver, level.report)),
    };
    let Notes { backend_path, foreign_timeouts, event_stream, long_parameters } = &notes;
    let is_empty =
        backend_path.is_none() && foreign_timeouts.is_empty() && event_stream.is_none() && long_parameters.is_empty();
    (!is_empty).then(|| notes.into())
}

fn event_stream<'a>(
    operation: &Fields<'a>,
    resolver: &Resolver<'a>,
    document_produces: Option<Node<'a>>,
) -> Option<Setting<()>> {
    let produced = operation.peek("produces").or(document_produces).into_iter().flat_map(Node::one_or_many);
    let responses = operation.peek("responses").into_iter().flat_map(Node::entries);
    let contents = responses.filter_map(|(_, response)| resolver.within_file(response).get("content"));
    let mut media_types = produced.chain(contents.flat_map(Node::entries).map(|(media_type, _)| media_type));
    let is_events =
        |name: &str| name.split(';').next().is_some_and(|name| name.trim().eq_ignore_ascii_case(EVENT_STREAM));
    let declared = media_types.find(|media_type| is_events(media_type.name()))?;
    Some(Setting::written((), EVENT_STREAM, declared.span()))
}
