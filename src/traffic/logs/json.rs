//! JSON lines. Only the keys that some format needs are kept, and no text is copied unless it has an escape.

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use enum_map::EnumMap;
use serde::Deserialize;
use serde::de::{Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::fields::{Field, Fields, Format, MOST_KEYS, WRAPPED_LINE};
use super::record::{Record, parse_duration, parse_time};
use crate::base::{Unit, duration};
use crate::input::openapi::Side;
use crate::traffic::outcome::{ENDED_BY_CALLER, status_of_grpc};
use crate::traffic::{Failure, Fired, Flag, Outcome};

/// The JSON source of each wanted value, by the number of its key. An absent value is empty.
type Values<'a> = [&'a str; MOST_KEYS];

/// A JSON string, which serde copies only if it has an escape.
#[derive(Deserialize)]
struct JsonString<'a>(#[serde(borrow)] Cow<'a, str>);

/// Stores the wanted values of one JSON object, and skips the others.
struct Collector<'c, 'a> {
    /// The keys that lead to a nested object, each followed by a dot.
    prefix: &'c str,
    fields: &'c Fields,
    values: &'c mut Values<'a>,
}

impl<'a> Collector<'_, 'a> {
    fn collect(self, object: &'a str) -> serde_json::Result<()> {
        let mut deserializer = serde_json::Deserializer::from_str(object);
        deserializer.deserialize_map(self)?;
        deserializer.end()
    }
}

impl<'a> Visitor<'a> for Collector<'_, 'a> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<(), A::Error> {
        let Collector { prefix, fields, values } = self;
        while let Some(JsonString(key)) = map.next_key()? {
            let key = if prefix.is_empty() { key } else { format!("{prefix}{key}").into() };
            let is_below = |wanted: &String| wanted.strip_prefix(&*key).is_some_and(|rest| rest.starts_with('.'));
            let (number, has_nested) = (fields.keys.get(&*key), fields.has_dots && fields.keys.keys().any(is_below));
            if number.is_none() && !has_nested {
                map.next_value::<IgnoredAny>()?;
                continue;
            }
            let value = map.next_value::<&RawValue>()?.get();
            if let Some(number) = number {
                values[*number] = value;
            }
            if has_nested {
                // This fails only for a value that is no object, which has nothing to collect.
                Collector { prefix: &format!("{key}."), fields, values }.collect(value).ok();
            }
        }
        Ok(())
    }
}

/// Gives a string's text, or the source of any other value. Null and Envoy's dash are empty.
fn unquote(json: &str, line_has_escapes: bool) -> Cow<'_, str> {
    match json.as_bytes() {
        b"null" | b"\"-\"" => "".into(),
        [b'"', ..] if line_has_escapes => serde_json::from_str(json).map_or("".into(), |JsonString(text)| text),
        [b'"', .., b'"'] => json[1..json.len() - 1].into(),
        _ => json.into(),
    }
}

pub enum Line<'a> {
    Request,
    /// Another log's line, which a collector of logs has wrapped.
    Wrapped(Cow<'a, str>),
    Other,
}

/// Gives `take` the request, if there is one. Returns `None` if `object` is not a JSON object.
pub fn parse<'a>(object: &'a str, fields: &Fields, take: &mut dyn FnMut(&Record<'_>)) -> Option<Line<'a>> {
    let (mut values, has_escapes) = ([""; MOST_KEYS], memchr::memchr(b'\\', object.as_bytes()).is_some());
    if (Collector { prefix: "", fields, values: &mut values }).collect(object).is_err() {
        // By default nginx escapes a byte as `\x22`, which is no JSON. A URL has the same byte as `%22`.
        let mended = object.contains("\\x").then(|| object.replace("\\x", "%"))?;
        return Some(if matches!(parse(&mended, fields, take)?, Line::Request) { Line::Request } else { Line::Other });
    }
    let text = |json| unquote(json, has_escapes);
    let value = |format: &Format, field: Field| format[field].map_or("", |number| values[number]);
    let is_written_in = |format: &&Format| {
        let has = |field| !value(format, field).is_empty();
        has(Field::Status) && (has(Field::Millis) || has(Field::Seconds))
    };
    for format in fields.formats.iter().filter(is_written_in) {
        let names_timeouts = [Field::Timeout, Field::Flags].iter().any(|field| !value(format, *field).is_empty());
        let mut texts = EnumMap::from_fn(|field| text(value(format, field)));
        // Some frameworks log `get`.
        if texts[Field::Method].starts_with(|letter: char| letter.is_ascii_lowercase()) {
            texts[Field::Method].to_mut().make_ascii_uppercase();
        }
        if let Some(record) = to_record(&texts, names_timeouts) {
            take(&record);
            return Some(Line::Request);
        }
    }
    let wrapped = values[WRAPPED_LINE];
    Some(if wrapped.starts_with('"') { Line::Wrapped(text(wrapped)) } else { Line::Other })
}

/// If the line has no field that `names_timeouts`, every 504 counts as a timeout.
fn to_record<'a>(texts: &'a EnumMap<Field, Cow<'_, str>>, names_timeouts: bool) -> Option<Record<'a>> {
    let time = |field: Field, unit: Duration| match &*texts[field] {
        "" => None,
        text => parse_duration(text, unit).or_else(|| parse_go_duration(text)),
    };
    let millis = |field| time(field, Duration::from_millis(1));
    let duration = millis(Field::Millis).or_else(|| time(Field::Seconds, Duration::from_secs(1)))?;
    let (method, target) = match texts[Field::Request].split_once(' ') {
        Some((method, rest)) => (method, rest.split(' ').next()?),
        None => (&*texts[Field::Method], &*texts[Field::Path]),
    };
    let mut record = Record::new(method, target, &texts[Field::Status], duration)?;
    if record.status == 200 {
        record.status = status_of_grpc(&texts[Field::GrpcStatus]).unwrap_or(200);
    }
    let timeout = &*texts[Field::Timeout];
    let outcome = match (timeout, Fired::ALL.iter().find(|fired| fired.name() == timeout)) {
        _ if record.status == 101 => record.outcome,
        // The request itself had stalled.
        ("idle" | "total", _) if record.status == 408 => ENDED_BY_CALLER,
        (_, Some(fired)) => Outcome::TimedOut(*fired),
        ("maxStreaming", _) => Outcome::Answered,
        ("deadline", _) => Outcome::Failed(Failure::Deadline),
        ("request" | "requestHeaders", _) => ENDED_BY_CALLER,
        _ if names_timeouts => {
            Outcome::from_envoy(record.status, Flag::parse(&texts[Field::Flags]), &texts[Field::Details])
        }
        _ => record.outcome,
    };
    // hourgate's `route` is `METHOD HOST/PATH`, where only an API with `hosts` has a host.
    let host_of_route = || Some(texts[Field::Route].get(method.len() + 1..)?.split_once('/')?.0);
    let host = if texts[Field::Host].is_empty() { host_of_route().unwrap_or_default() } else { &texts[Field::Host] };
    let is_api_side = |side: &Side| texts[Field::Api].strip_suffix(side.name()).is_some_and(|api| api.ends_with('_'));
    Some(Record {
        outcome,
        route_span: millis(Field::RouteMillis),
        has_body: !matches!(&*texts[Field::BytesSent], "" | "0"),
        at: parse_time(&texts[Field::Time]),
        host,
        side: Side::BOTH.into_iter().find(is_api_side),
        environment: &texts[Field::Environment],
        backend: &texts[Field::Backend],
        ..record
    })
}

/// Parses a duration as Go prints it, such as "12.5ms".
fn parse_go_duration(text: &str) -> Option<Duration> {
    if text.ends_with('s') { duration::parse(text, Unit::Seconds).ok()?.limit.duration() } else { None }
}
