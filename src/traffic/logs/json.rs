//! JSON lines. Only the keys that some format needs are kept, and no text is copied unless it has an escape.

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use enum_map::EnumMap;
use serde::de::{Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::fields::{Field, Fields, Format, MOST_KEYS, WRAPPED_LINE};
use super::record::{self, Record, Unreadable, amount, moment};
use crate::base::duration::{self, Unit};
use crate::openapi::Side;
use crate::traffic::outcome::{Apart, Fired, Flag, Outcome};

/// By the number of their key, as they are written. What is absent is empty.
type Values<'a> = [&'a str; MOST_KEYS];

struct Collector<'c, 'a> {
    fields: &'c Fields,
    /// The keys that lead to this object, each with a dot.
    prefix: &'c str,
    values: &'c mut Values<'a>,
}

impl<'a> Collector<'_, 'a> {
    fn run(self, object: &'a str) -> Option<()> {
        let mut input = serde_json::Deserializer::from_str(object);
        input.deserialize_map(self).and_then(|()| input.end()).ok()
    }
}

impl<'a> Visitor<'a> for Collector<'_, 'a> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<(), M::Error> {
        let Collector { fields, prefix, values } = self;
        while let Some(Key(key)) = map.next_key()? {
            let key = if prefix.is_empty() { key } else { format!("{prefix}{key}").into() };
            let number = fields.keys.get(&*key);
            let leads_on = |known: &String| known.strip_prefix(&*key).is_some_and(|rest| rest.starts_with('.'));
            let is_parent = fields.has_dots && fields.keys.keys().any(leads_on);
            if number.is_none() && !is_parent {
                map.next_value::<IgnoredAny>()?;
                continue;
            }
            let value = map.next_value::<&RawValue>()?.get();
            number.inspect(|number| values[**number] = value);
            if is_parent {
                Collector { fields, prefix: &format!("{key}."), values }.run(value);
            }
        }
        Ok(())
    }
}

#[derive(serde::Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

/// A string's text, or a number's. Null and Envoy's dash are empty.
fn text(written: &str) -> Cow<'_, str> {
    match written.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some("-") => "".into(),
        Some(plain) if !plain.contains('\\') => plain.into(),
        Some(_) => serde_json::from_str::<String>(written).unwrap_or_default().into(),
        None => if written == "null" { "" } else { written }.into(),
    }
}

/// `None` if `object` is no JSON.
pub fn parse(object: &str, fields: &Fields, take: &mut dyn FnMut(&Record<'_>)) -> Option<Result<(), Unreadable>> {
    let mut values = [""; MOST_KEYS];
    Collector { fields, prefix: "", values: &mut values }.run(object)?;
    let value = |format: &Format, field: Field| format[field].map_or("", |number| values[number]);
    let is_written_in = |format: &&Format| {
        let has = |field| !value(format, field).is_empty();
        has(Field::Status) && (has(Field::Millis) || has(Field::Seconds))
    };
    for format in fields.formats.iter().filter(is_written_in) {
        let names_timeouts = [Field::Timeout, Field::Flags].iter().any(|field| !value(format, *field).is_empty());
        if let Some(record) = record(&EnumMap::from_fn(|field| text(value(format, field))), names_timeouts) {
            take(&record);
            return Some(Ok(()));
        }
    }
    Some(match values[WRAPPED_LINE] {
        wrapped if wrapped.starts_with('"') => record::parse(&text(wrapped), fields, take),
        _ => Err(Unreadable::NoRequest),
    })
}

/// Unless the line `names_timeouts`, every 504 is one.
fn record<'a>(texts: &'a EnumMap<Field, Cow<'_, str>>, names_timeouts: bool) -> Option<Record<'a>> {
    let time = |field: Field, unit: Duration| amount(&texts[field], unit).or_else(|| with_unit(&texts[field]));
    let millis = |field| time(field, Duration::from_millis(1));
    let duration = millis(Field::Millis).or_else(|| time(Field::Seconds, Duration::from_secs(1)))?;
    let (method, target) = match texts[Field::Request].split_once(' ') {
        Some((method, rest)) => (method, rest.split(' ').next()?),
        None => (&*texts[Field::Method], &*texts[Field::Path]),
    };
    let record = Record::new(method, target, &texts[Field::Status], duration)?;
    let outcome = match (&*texts[Field::Timeout], Fired::ALL.iter().find(|fired| fired.name() == texts[Field::Timeout]))
    {
        _ if record.status == 101 => record.outcome,
        (_, Some(fired)) => Outcome::TimedOut(*fired),
        ("maxStreaming", _) => Outcome::Answered,
        ("deadline" | "request" | "requestHeaders", _) => Outcome::Apart(Apart::EndedByCaller),
        _ if names_timeouts => Outcome::of_envoy(record.status, Flag::of(&texts[Field::Flags]), &texts[Field::Details]),
        _ => record.outcome,
    };
    // hourgate's `route` is `METHOD HOST/PATH`, where only an API with `hosts` has a host.
    let host_of_route = texts[Field::Route].split_once(' ').and_then(|(_, rest)| Some(rest.split_once('/')?.0));
    Some(Record {
        outcome,
        route_span: millis(Field::RouteMillis),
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
