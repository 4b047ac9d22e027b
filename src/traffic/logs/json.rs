//! JSON lines. Only the keys that some format needs are kept, and no text is copied unless it has an escape.

use std::borrow::Cow;
use std::time::Duration;

use enum_map::EnumMap;

use super::fields::{Field, Fields, Format, MOST_KEYS, WRAPPED_LINE};
use super::members;
use super::record::{Record, amount, moment};
use crate::base::duration::{self, Unit};
use crate::input::openapi::Side;
use crate::traffic::outcome::{Apart, Fired, Flag, Outcome};

/// By the number of their key, as they are written. What is absent is empty.
type Values<'a> = [&'a str; MOST_KEYS];

/// `prefix` has the keys that lead to `object`, each with a dot.
fn collect<'a>(object: &'a str, prefix: &str, fields: &Fields, values: &mut Values<'a>) -> Option<()> {
    members::for_each(object, |key, value| {
        let key = if prefix.is_empty() { Cow::Borrowed(key) } else { format!("{prefix}{key}").into() };
        if let Some(number) = fields.keys.get(&*key) {
            values[*number] = value;
        }
        let leads_on = |known: &String| known.strip_prefix(&*key).is_some_and(|rest| rest.starts_with('.'));
        if fields.has_dots && fields.keys.keys().any(leads_on) {
            collect(value, &format!("{key}."), fields, values);
        }
    })
}

/// What a JSON line holds.
pub enum Found<'a> {
    Request,
    /// Another log's line, which a collector has wrapped.
    Wrapped(Cow<'a, str>),
    Nothing,
}

/// Gives `take` the request, if there is one. `None` if `object` is no JSON.
pub fn parse<'a>(object: &'a str, fields: &Fields, take: &mut dyn FnMut(&Record<'_>)) -> Option<Found<'a>> {
    let (mut values, has_escapes) = ([""; MOST_KEYS], memchr::memchr(b'\\', object.as_bytes()).is_some());
    collect(object, "", fields, &mut values)?;
    let text = |written| members::text(written, has_escapes);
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
        if let Some(record) = record(&texts, names_timeouts) {
            take(&record);
            return Some(Found::Request);
        }
    }
    Some(match values[WRAPPED_LINE] {
        wrapped if wrapped.starts_with('"') => Found::Wrapped(text(wrapped)),
        _ => Found::Nothing,
    })
}

/// Unless the line `names_timeouts`, every 504 is one.
fn record<'a>(texts: &'a EnumMap<Field, Cow<'_, str>>, names_timeouts: bool) -> Option<Record<'a>> {
    let time = |field: Field, unit: Duration| {
        let text = Some(&*texts[field]).filter(|text| !text.is_empty())?;
        amount(text, unit).or_else(|| with_unit(text))
    };
    let millis = |field| time(field, Duration::from_millis(1));
    let duration = millis(Field::Millis).or_else(|| time(Field::Seconds, Duration::from_secs(1)))?;
    let (method, target) = match Some(&texts[Field::Request])
        .filter(|request| !request.is_empty())
        .and_then(|request| request.split_once(' '))
    {
        Some((method, rest)) => (method, rest.split(' ').next()?),
        None => (&*texts[Field::Method], &*texts[Field::Path]),
    };
    let record = Record::new(method, target, &texts[Field::Status], duration)?;
    let outcome = match (&*texts[Field::Timeout], Fired::ALL.iter().find(|fired| fired.name() == texts[Field::Timeout]))
    {
        _ if record.status == 101 => record.outcome,
        // The request itself had stalled.
        ("idle" | "total", _) if record.status == 408 => Outcome::Apart(Apart::EndedByCaller),
        (_, Some(fired)) => Outcome::TimedOut(*fired),
        ("maxStreaming", _) => Outcome::Answered,
        ("deadline" | "request" | "requestHeaders", _) => Outcome::Apart(Apart::EndedByCaller),
        _ if names_timeouts => Outcome::of_envoy(record.status, Flag::of(&texts[Field::Flags]), &texts[Field::Details]),
        _ => record.outcome,
    };
    // hourgate's `route` is `METHOD HOST/PATH`, where only an API with `hosts` has a host.
    let host_of_route = texts[Field::Route]
        .get(method.len() + 1..)
        .and_then(|rest| rest.get(..rest.bytes().position(|byte| byte == b'/')?));
    Some(Record {
        outcome,
        route_span: millis(Field::RouteMillis),
        has_body: !matches!(&*texts[Field::BytesSent], "" | "0"),
        at: moment(&texts[Field::Time]),
        host: Some(&*texts[Field::Host]).filter(|host| !host.is_empty()).or(host_of_route).unwrap_or_default(),
        side: Side::BOTH
            .into_iter()
            .find(|side| texts[Field::Api].strip_suffix(side.name()).is_some_and(|api| api.ends_with('_'))),
        environment: &texts[Field::Environment],
        backend: &texts[Field::Backend],
        ..record
    })
}

/// As Go prints a duration: "12.5ms".
fn with_unit(text: &str) -> Option<Duration> {
    text.ends_with('s').then(|| duration::parse(text, Unit::Seconds).ok()?.limit.duration())?
}
