//! Reads `security` and the schemes that it names. Some modes ignore them, so `model::access` reports their problems.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use super::LevelKind;
use super::refs::Resolver;
use crate::base::{Fields, Node, Report, Span, Spanned, did_you_mean, is_near_miss, quoted};
use crate::input::config::route::headers;
use crate::input::config::security::CLIENT_ID;
use crate::input::reader::Setting;

pub const KEY: &str = "security";

/// Where a request has an API key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyPlace {
    pub part: Part,
    /// The name of a header is in lower case.
    pub name: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Part {
    Header,
    Query,
    Cookie,
}

pub enum Scheme {
    OAuth2,
    /// `openIdConnect`, or `http` with `bearer`.
    Bearer,
    ApiKey(KeyPlace),
    /// Has the reason, as the rest of a sentence that starts with the scheme's name.
    Unusable(String),
}

/// One scheme of a requirement.
pub struct Demand {
    pub name: Spanned<String>,
    pub scheme: Arc<Scheme>,
    pub scopes: Vec<String>,
}

pub enum Security {
    /// A request must meet all the demands of any one requirement.
    AnyOf(Vec<Vec<Demand>>),
    /// Has what is wrong, and what to do about it.
    Unclear(&'static str, &'static str),
}

pub type WrittenSecurity = Arc<Setting<Security>>;

const MISSHAPEN: Security =
    Security::Unclear("this is not a list of security requirements", "write a list such as `[{oauth: [read]}]`");

impl Security {
    /// Whether a request with no credentials meets it, as with `[]` or a requirement `{}`.
    pub fn is_open(&self) -> bool {
        matches!(self, Security::AnyOf(all) if all.is_empty() || all.iter().any(Vec::is_empty))
    }
}

/// The schemes of one API, each read when it is first named.
pub struct Schemes<'a> {
    root: Node<'a>,
    known: RefCell<HashMap<&'a str, Arc<Scheme>>>,
}

impl<'a> Schemes<'a> {
    pub fn new(root: Node<'a>) -> Schemes<'a> {
        Schemes { root, known: RefCell::default() }
    }

    /// The `security` of one level. A misspelt or misplaced key counts as unclear, and not as absent.
    pub fn read(&self, level: &Fields<'a>, kind: LevelKind, resolver: &Resolver<'a>) -> Option<WrittenSecurity> {
        let (security, at) = match level.all(&[KEY])[..] {
            [] => (Security::Unclear("this may be meant as `security`", "correct or move it"), stray(level, kind)?),
            [(key, _)] if kind == LevelKind::Path => {
                (Security::Unclear("OpenAPI has no `security` on a path", "move it to each operation"), key.span())
            }
            [(key, list)] => {
                (self.requirements(list, resolver, level.report).map_or(MISSHAPEN, Security::AnyOf), key.span())
            }
            [_, (key, _), ..] => (Security::Unclear("this level has `security` twice", "join the two"), key.span()),
        };
        Some(Arc::new(Setting::written(security, KEY, at)))
    }

    fn requirements(&self, list: Node<'a>, resolver: &Resolver<'a>, report: &Report) -> Option<Vec<Vec<Demand>>> {
        list.require_decoded(report);
        let demand = |(name, scopes): (Node<'a>, Node<'a>)| {
            let scopes = scopes.one_or_many().filter(|scope| !scope.is_null());
            let scopes = scopes.map(|scope| Some(scope.scalar()?.to_owned())).collect::<Option<_>>()?;
            let mut known = self.known.borrow_mut();
            let scheme =
                known.entry(name.name()).or_insert_with(|| self.scheme(name.name(), resolver, report).into()).clone();
            Some(Demand { name: Spanned { value: name.name().into(), span: name.span() }, scheme, scopes })
        };
        let requirement =
            |map: Node<'a>| if map.is_map() { map.entries().into_iter().map(demand).collect() } else { None };
        if list.is_list() { list.items().map(requirement).collect() } else { None }
    }

    fn scheme(&self, name: &str, resolver: &Resolver<'a>, report: &Report) -> Scheme {
        let follow = |node: Node<'a>| resolver.chain(node).ok()?.pop();
        let components = self.root.get("components").and_then(follow);
        let maps = [components.and_then(|map| map.get("securitySchemes")), self.root.get("securityDefinitions")];
        let defined: Vec<_> = maps.into_iter().flatten().filter_map(follow).flat_map(Node::entries).collect();
        let Some((_, definition)) = defined.iter().find(|(key, _)| key.name() == name) else {
            let advice = did_you_mean(name, defined.iter().map(|(key, _)| key.name()));
            return Scheme::Unusable(format!("is not among the file's security schemes{advice}"));
        };
        let Some(definition) = follow(*definition) else { return Scheme::Unusable("has a broken `$ref`".into()) };
        definition.get("name").inspect(|name| name.require_decoded(report));
        let text = |key: &str| definition.get(key).map_or("", Node::name).trim();
        match (&*text("type").to_ascii_lowercase(), &*text("scheme").to_ascii_lowercase()) {
            ("oauth2", _) => Scheme::OAuth2,
            ("openidconnect", _) | ("http", "bearer") => Scheme::Bearer,
            ("apikey", _) => KeyPlace::new(text("in"), text("name")).map_or_else(
                || Scheme::Unusable("has no `in` and `name`, or names a header that the gateway sets".into()),
                Scheme::ApiKey,
            ),
            ("http", kind) | (kind, _) => {
                Scheme::Unusable(format!("is of a kind that hourgate cannot check, {}", quoted(kind)))
            }
        }
    }
}

/// A key that would be `security`, if it were spelled or indented right.
fn stray(level: &Fields<'_>, kind: LevelKind) -> Option<Span> {
    let is_list_of_maps = |value: Node<'_>| value.items().next().is_some_and(Node::is_map);
    let misspelt = level.unread_entries().filter(|(key, value)| is_near_miss(key.name(), KEY) && !value.is_null());
    // Other tools' extensions may have a key of this name, and so do a path's operations.
    let may_hold = |key: &Node<'_>| kind != LevelKind::Path && !key.name().starts_with("x-");
    let holders = level.entries().filter(|(key, _)| may_hold(key)).map(|(_, value)| value);
    // An example of a body may have such a key, so only two levels count.
    let inner = holders.flat_map(Node::one_or_many).flat_map(Node::entries).flat_map(|(key, value)| {
        let is_response =
            kind == LevelKind::Operation && key.name().starts_with(|c: char| c.is_ascii_digit() || c == 'd');
        std::iter::once((key, value)).chain(if is_response { value.entries() } else { Vec::new() })
    });
    let too_deep = inner.filter(|(key, value)| key.name() == KEY && is_list_of_maps(*value));
    misspelt.chain(too_deep).next().map(|(key, _)| key.span())
}

impl KeyPlace {
    fn new(part: &str, name: &str) -> Option<KeyPlace> {
        let parts = [Part::Header, Part::Query, Part::Cookie];
        let part = parts.into_iter().find(|known| known.name().eq_ignore_ascii_case(part))?;
        let name = if part == Part::Header { name.to_ascii_lowercase() } else { name.to_owned() };
        let is_usable = match part {
            Part::Header => headers::may_set_on_request(&name) && name != CLIENT_ID,
            Part::Query | Part::Cookie => !name.is_empty() && !name.contains(char::is_control),
        };
        is_usable.then_some(KeyPlace { part, name })
    }
}

impl Part {
    pub fn name(self) -> &'static str {
        match self {
            Part::Header => "header",
            Part::Query => "query",
            Part::Cookie => "cookie",
        }
    }
}
