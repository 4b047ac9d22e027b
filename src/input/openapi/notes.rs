//! What a level's documentation and other tools' extensions say about its routes.

use super::LevelKind;
use super::parameters::{self, LongParameter};
use super::refs::Resolver;
use crate::base::near_miss::is_near_extension;
use crate::base::{Fields, Node, Span, Timeout, Unit, duration};
use crate::input::config::{Timer, security::Barrier};
use crate::input::reader::Setting;

const EVENT_STREAM: &str = "text/event-stream";
const SCOPE: &str = "x-scope";
const INTERCEPTORS: [&str; 2] = ["x-wso2-request-interceptor", "x-mgw-request-interceptor"];

/// Other gateways' timeouts: the extension, the keys below it, the unit of a bare number, and the closest timer.
const FOREIGN_TIMEOUTS: [(&str, &[&str], Unit, Timer); 11] = [
    ("x-kusk", &["qos", "request_timeout"], Unit::Seconds, Timer::Route),
    ("x-kusk", &["qos", "idle_timeout"], Unit::Seconds, Timer::Idle),
    ("x-kusk", &["timeouts", "request_timeout"], Unit::Seconds, Timer::Route),
    ("x-kusk", &["timeouts", "idle_timeout"], Unit::Seconds, Timer::Idle),
    ("x-kong-service-defaults", &["read_timeout"], Unit::Millis, Timer::Route),
    ("x-kong-service-defaults", &["connect_timeout"], Unit::Millis, Timer::Connect),
    ("x-kong-plugin-upstream-timeout", &["config", "read_timeout"], Unit::Millis, Timer::Route),
    ("x-kong-plugin-upstream-timeout", &["config", "connect_timeout"], Unit::Millis, Timer::Connect),
    ("x-amazon-apigateway-integration", &["timeoutInMillis"], Unit::Millis, Timer::Route),
    ("x-google-backend", &["deadline"], Unit::Seconds, Timer::Route),
    ("x-linkerd-timeout", &[], Unit::Seconds, Timer::Route),
];

/// A timeout that the file sets for another gateway. hourgate does not act on it, and says what to write instead.
pub struct ForeignTimeout {
    pub extension: &'static str,
    pub span: Span,
    pub timer: Timer,
    pub value: Timeout,
}

pub struct Notes {
    /// The path that the backend expects, by `servers` or `basePath`, where the level names no backend.
    pub backend_path: Option<String>,
    pub foreign_timeouts: Vec<ForeignTimeout>,
    /// Where an operation declares server-sent events.
    pub event_stream: Option<Setting<()>>,
    pub long_parameters: Vec<LongParameter>,
    /// `x-scope`. A token needs one of these.
    pub scopes: Option<Setting<Vec<String>>>,
    pub barrier: Option<Barrier>,
}

/// Returns `None` if the level has no notes, as most have not.
pub fn read<'a>(
    level: &Fields<'a>,
    kind: LevelKind,
    backend_path: Option<String>,
    resolver: &Resolver<'a>,
    produces: Option<Node<'a>>,
) -> Option<Box<Notes>> {
    let foreign_timeouts = foreign_timeouts(level);
    let event_stream = if kind == LevelKind::Operation { event_stream(level, resolver, produces) } else { None };
    let long_parameters = match level.peek("parameters") {
        // Swagger's top-level `parameters` are only definitions.
        Some(list) if kind != LevelKind::Api => parameters::read(list, resolver, level.report),
        _ => Vec::new(),
    };
    let (scopes, barrier) = match scopes(level) {
        Ok(scopes) => (scopes, interceptor(level)),
        Err(barrier) => (None, Some(barrier)),
    };
    let is_empty = backend_path.is_none()
        && foreign_timeouts.is_empty()
        && event_stream.is_none()
        && long_parameters.is_empty()
        && scopes.is_none()
        && barrier.is_none();
    (!is_empty)
        .then(|| Box::new(Notes { backend_path, foreign_timeouts, event_stream, long_parameters, scopes, barrier }))
}

/// Reads `x-scope`, which is a list, or one string with commas.
fn scopes(level: &Fields<'_>) -> Result<Option<Setting<Vec<String>>>, Barrier> {
    let Some((key, value)) = level.all(&[SCOPE]).pop() else { return Ok(None) };
    let lines: Option<Vec<&str>> = value.one_or_many().filter(|item| !item.is_null()).map(Node::scalar).collect();
    let lines = lines.ok_or_else(|| Setting::written("this is no scope or list of scopes", SCOPE, key.span()))?;
    let names = lines.iter().flat_map(|line| line.split(',')).map(str::trim).filter(|name| !name.is_empty());
    let names: Vec<String> = names.map(Into::into).collect();
    Ok((!names.is_empty()).then(|| Setting::written(names, SCOPE, key.span())))
}

/// A service that sees each request first, and may refuse it.
fn interceptor(level: &Fields<'_>) -> Option<Barrier> {
    let is_meant = |key: &str| key.len() > 20 && INTERCEPTORS.iter().any(|name| is_near_extension(key, name));
    let (key, _) = level.take_where(is_meant).pop()?;
    Some(Setting::written("hourgate does not act on request interceptors", INTERCEPTORS[0], key.span()))
}

fn foreign_timeouts(level: &Fields<'_>) -> Vec<ForeignTimeout> {
    let find = |&(extension, keys, unit, timer): &(&'static str, &[&str], Unit, Timer)| {
        let node = keys.iter().try_fold(level.peek(extension)?, |node, key| node.get(key))?;
        // In all of these gateways, 0 means the default.
        let value = duration::parse(node.scalar()?, unit).ok()?.limit;
        (value != Timeout::Millis(0)).then(|| ForeignTimeout { extension, span: node.span(), timer, value })
    };
    FOREIGN_TIMEOUTS.iter().filter_map(find).collect()
}

/// `produces` is Swagger's top-level `produces`, which an operation inherits.
fn event_stream<'a>(
    operation: &Fields<'a>,
    resolver: &Resolver<'a>,
    produces: Option<Node<'a>>,
) -> Option<Setting<()>> {
    let produced = operation.peek("produces").or(produces).into_iter().flat_map(Node::one_or_many);
    let responses = operation.peek("responses").into_iter().flat_map(Node::entries);
    let contents = responses.filter_map(|(_, response)| resolver.within_file(response).get("content"));
    let mut media_types = produced.chain(contents.flat_map(Node::entries).map(|(media_type, _)| media_type));
    let is_events =
        |name: &str| name.split(';').next().is_some_and(|name| name.trim().eq_ignore_ascii_case(EVENT_STREAM));
    let declared = media_types.find(|media_type| is_events(media_type.name()))?;
    Some(Setting::written((), EVENT_STREAM, declared.span()))
}
