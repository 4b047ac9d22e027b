//! Which keys of a JSON line hold what: those of the formats that hourgate knows, and those of `--fields`.

use enum_map::{Enum, EnumMap};
use foldhash::HashMap;

use crate::base::near_miss::{nearest, suggestion};
use crate::base::text::quoted;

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
}

const NAMES: [(&str, Field); 10] = [
    ("method", Field::Method),
    ("path", Field::Path),
    ("request", Field::Request),
    ("status", Field::Status),
    ("millis", Field::Millis),
    ("seconds", Field::Seconds),
    ("time", Field::Time),
    ("host", Field::Host),
    ("backend", Field::Backend),
    ("flags", Field::Flags),
];

const KNOWN_FORMATS: [&[(Field, &str)]; 3] = {
    use Field::*;
    [
        // hourgate
        &[
            (Method, "method"),
            (Path, "path"),
            (Status, "status"),
            (Millis, "durationMillis"),
            (Time, "time"),
            (Host, "host"),
            (Backend, "backend"),
            (Flags, "flags"),
            (Details, "details"),
            (Timeout, "timeout"),
            (RouteMillis, "routeMillis"),
            (Route, "route"),
            (Api, "api"),
            (Environment, "environment"),
        ],
        // Istio
        &[
            (Method, "method"),
            (Path, "path"),
            (Status, "response_code"),
            (Millis, "duration"),
            (Time, "start_time"),
            (Host, "authority"),
            (Backend, "upstream_host"),
            (Flags, "response_flags"),
            (Details, "response_code_details"),
            (BytesSent, "bytes_sent"),
        ],
        // Choreo Connect
        &[
            (Method, "method"),
            (Path, "apiPath"),
            (Status, "respCode"),
            (Millis, "dur"),
            (Time, "time"),
            (Host, "gwHost"),
            (Backend, "upstrmHost"),
            (Flags, "respFlag"),
            (Details, "respCodeDtls"),
            (BytesSent, "bytesSent"),
        ],
    ]
};

/// Where Docker's own JSON lines have the line that was printed.
pub const WRAPPED_LINE: usize = 0;
pub const MOST_KEYS: usize = 48;

const EXAMPLE: &str = "write method=KEY,path=KEY,status=KEY,millis=KEY, or seconds=KEY for the last";

/// For each field, the number of its key.
pub type Format = EnumMap<Field, Option<usize>>;

#[derive(Clone)]
pub struct Fields {
    /// Each key that is worth reading, with its number.
    pub(super) keys: HashMap<String, usize>,
    /// In the order in which they are tried.
    pub(super) formats: Vec<Format>,
    /// Some key has a dot, and may stand for one in a nested object.
    pub(super) has_dots: bool,
}

impl Default for Fields {
    fn default() -> Fields {
        let keys = [("log".to_owned(), WRAPPED_LINE)].into_iter().collect();
        let mut fields = Fields { keys, formats: Vec::new(), has_dots: false };
        fields.formats = KNOWN_FORMATS.map(|format| fields.format(format)).into();
        fields
    }
}

impl Fields {
    fn format(&mut self, keys: &[(Field, &str)]) -> Format {
        let mut format = Format::default();
        for &(field, key) in keys {
            let next = self.keys.len();
            format[field] = Some(*self.keys.entry(key.into()).or_insert(next));
            self.has_dots |= key.contains('.');
        }
        format
    }

    /// From `method=verb,path=request.uri,…`. Left out, the method, path, status and time have keys of those names.
    pub fn parse(text: &str) -> Result<Fields, String> {
        let mut keys: EnumMap<Field, Option<&str>> = EnumMap::default();
        for pair in text.split(',').map(str::trim).filter(|pair| !pair.is_empty()) {
            let (name, key) = pair.split_once('=').ok_or_else(|| format!("{} has no `=`; {EXAMPLE}", quoted(pair)))?;
            let Some((_, field)) = NAMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name.trim())) else {
                let names = NAMES.map(|(name, _)| name);
                let near = nearest(name.trim(), names).map(suggestion).unwrap_or_default();
                return Err(format!("{} is none of {}{near}", quoted(name), names.join(", ")));
            };
            keys[*field] = Some(key.trim().trim_start_matches('.'));
        }
        if keys[Field::Millis].is_some() == keys[Field::Seconds].is_some() {
            return Err(format!("it needs either millis or seconds; {EXAMPLE}"));
        }
        let by_name = |field| matches!(field, Field::Method | Field::Path | Field::Status | Field::Time);
        let keys = NAMES.map(|(name, field)| Some((field, keys[field].or(by_name(field).then_some(name))?)));
        let mut fields = Fields::default();
        let format = fields.format(&keys.into_iter().flatten().collect::<Vec<_>>());
        fields.formats.insert(0, format);
        Ok(fields)
    }
}
