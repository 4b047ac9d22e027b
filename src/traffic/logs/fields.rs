//! Which keys of a JSON line hold what: those of the formats that hourgate knows, and those of `--fields`.

use enum_map::{Enum, EnumMap};
use foldhash::HashMap;

use crate::base::{near_miss::nearest, quoted, suggestion};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enum)]
pub enum Field {
    Method,
    Path,
    /// `GET /path HTTP/1.1`.
    Request,
    Status,
    Millis,
    Seconds,
    Time,
    Host,
    Backend,
    Flags,
    Details,
    BytesSent,
    // The rest are in hourgate's own log.
    Timeout,
    RouteMillis,
    Route,
    Api,
    Environment,
    GrpcStatus,
}

/// What `--fields` calls the first fields, in the order of [`Field`].
const NAMES: [&str; 10] =
    ["method", "path", "request", "status", "millis", "seconds", "time", "host", "backend", "flags"];

/// Each field's key in the logs of hourgate, Istio and Choreo Connect. It is empty if that log lacks the field.
const KNOWN_KEYS: [(Field, &str, &str, &str); 16] = [
    (Field::Method, "method", "method", "method"),
    (Field::Path, "path", "path", "apiPath"),
    (Field::Status, "status", "response_code", "respCode"),
    (Field::Millis, "durationMillis", "duration", "dur"),
    (Field::Time, "time", "start_time", "time"),
    (Field::Host, "host", "authority", "gwHost"),
    (Field::Backend, "backend", "upstream_host", "upstrmHost"),
    (Field::Flags, "flags", "response_flags", "respFlag"),
    (Field::Details, "details", "response_code_details", "respCodeDtls"),
    (Field::BytesSent, "", "bytes_sent", "bytesSent"),
    (Field::Timeout, "timeout", "", ""),
    (Field::RouteMillis, "routeMillis", "", ""),
    (Field::Route, "route", "", ""),
    (Field::Api, "api", "", ""),
    (Field::Environment, "environment", "", ""),
    (Field::GrpcStatus, "grpcStatus", "", ""),
];

/// The number of the key `log`, under which Docker's JSON lines have the line that the container printed.
pub const WRAPPED_LINE: usize = 0;
pub const MOST_KEYS: usize = 48;

const EXAMPLE: &str = "write method=KEY,path=KEY,status=KEY,millis=KEY, or seconds=KEY for the last";

/// For each field, the number of its key.
pub type Format = EnumMap<Field, Option<usize>>;

#[derive(Clone)]
pub struct Fields {
    /// Each key that is worth reading, with its number.
    pub(super) keys: HashMap<String, usize>,
    /// The formats, in the order in which they are tried.
    pub(super) formats: Vec<Format>,
    /// Some key has a dot, so it may be a path into nested objects.
    pub(super) has_dots: bool,
}

impl Default for Fields {
    fn default() -> Fields {
        let keys = [("log".to_owned(), WRAPPED_LINE)].into_iter().collect();
        let mut fields = Fields { keys, formats: Vec::new(), has_dots: false };
        fields.formats = vec![
            fields.number_keys(KNOWN_KEYS.map(|(field, hourgate, _, _)| (field, hourgate))),
            fields.number_keys(KNOWN_KEYS.map(|(field, _, istio, _)| (field, istio))),
            fields.number_keys(KNOWN_KEYS.map(|(field, _, _, choreo)| (field, choreo))),
        ];
        fields
    }
}

impl Fields {
    fn number_keys<'a>(&mut self, keys: impl IntoIterator<Item = (Field, &'a str)>) -> Format {
        let mut format = Format::default();
        for (field, key) in keys.into_iter().filter(|(_, key)| !key.is_empty()) {
            let next = self.keys.len();
            format[field] = Some(*self.keys.entry(key.into()).or_insert(next));
            self.has_dots |= key.contains('.');
        }
        format
    }

    /// Parses `method=verb,path=request.uri,…`. The method, path, status and time default to keys of those names.
    pub fn parse(text: &str) -> Result<Fields, String> {
        let mut keys: EnumMap<Field, Option<&str>> = EnumMap::default();
        for pair in text.split(',').map(str::trim).filter(|pair| !pair.is_empty()) {
            let (name, key) = pair.split_once('=').ok_or_else(|| format!("{} has no `=`; {EXAMPLE}", quoted(pair)))?;
            let Some(number) = NAMES.iter().position(|known| known.eq_ignore_ascii_case(name.trim())) else {
                let near = nearest(name.trim(), NAMES).map(suggestion).unwrap_or_default();
                return Err(format!("{} is none of {}{near}", quoted(name), NAMES.join(", ")));
            };
            keys.as_mut_slice()[number] = Some(key.trim().trim_start_matches('.'));
        }
        if keys[Field::Millis].is_some() == keys[Field::Seconds].is_some() {
            return Err(format!("it needs either millis or seconds; {EXAMPLE}"));
        }
        for field in [Field::Method, Field::Path, Field::Status, Field::Time] {
            keys[field].get_or_insert(NAMES[field as usize]);
        }
        let mut fields = Fields::default();
        let format = fields.number_keys(keys.into_iter().map(|(field, key)| (field, key.unwrap_or_default())));
        fields.formats.insert(0, format);
        Ok(fields)
    }
}
