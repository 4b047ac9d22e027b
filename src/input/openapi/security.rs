//! Reads `security` and the schemes that it names. Some modes ignore them, so `model::access` reports their problems.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::LevelKind;
use super::refs::Resolver;
use crate::base::{Fields, Node, Report, Span, Spanned, did_you_mean, is_near_miss, quoted};
use crate::input::config::KeyPlace;
use crate::input::reader::Setting;

pub const KEY: &str = "security";

pub enum Scheme {
    /// `oauth2`, `openIdConnect`, or `http` with `bearer`.
    Token {
        is_oauth2: bool,
        /// Its `x-google-issuer` or `openIdConnectUrl`, which is never fetched.
        issuer: Option<String>,
    },
    ApiKey(KeyPlace),
    /// This and the next have the reason, as the rest of a sentence that starts with the scheme's name.
    Undefined(String),
    Unusable(String),
}

/// The schemes of one API, and how its `security` lists use them.
#[derive(Default)]
pub struct SchemeUse {
    pub defined: BTreeSet<String>,
    /// Those that some list names.
    pub used: BTreeMap<String, Arc<Scheme>>,
    /// Each list, as the names in each of its requirements.
    pub lists: BTreeSet<Vec<Vec<String>>>,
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
    found: RefCell<SchemeUse>,
}

impl<'a> Schemes<'a> {
    pub fn new(root: Node<'a>) -> Schemes<'a> {
        Schemes { root, found: RefCell::default() }
    }

    /// Call it once every level has been read.
    pub fn finish(&self, resolver: &Resolver<'a>) -> SchemeUse {
        let defined = self.definitions(resolver).iter().map(|(name, _)| name.name().to_owned()).collect();
        SchemeUse { defined, ..self.found.take() }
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
            let (used, read) =
                (&mut self.found.borrow_mut().used, || self.scheme(name.name(), resolver, report).into());
            let scheme = used.entry(name.name().into()).or_insert_with(read).clone();
            Some(Demand { name: Spanned { value: name.name().into(), span: name.span() }, scheme, scopes })
        };
        let requirement =
            |map: Node<'a>| if map.is_map() { map.entries().into_iter().map(demand).collect() } else { None };
        let all: Vec<Vec<Demand>> = if list.is_list() { list.items().map(requirement).collect() } else { None }?;
        let names = |demands: &Vec<Demand>| demands.iter().map(|demand| demand.name.value.clone()).collect();
        self.found.borrow_mut().lists.insert(all.iter().map(names).collect());
        Some(all)
    }

    /// The name and definition of each scheme.
    fn definitions(&self, resolver: &Resolver<'a>) -> Vec<(Node<'a>, Node<'a>)> {
        let follow = |node: Node<'a>| resolver.chain(node).ok()?.pop();
        let components = self.root.get("components").and_then(follow);
        let maps = [components.and_then(|map| map.get("securitySchemes")), self.root.get("securityDefinitions")];
        maps.into_iter().flatten().filter_map(follow).flat_map(Node::entries).collect()
    }

    fn scheme(&self, name: &str, resolver: &Resolver<'a>, report: &Report) -> Scheme {
        let defined = self.definitions(resolver);
        let Some((_, definition)) = defined.iter().find(|(key, _)| key.name() == name) else {
            let advice = did_you_mean(name, defined.iter().map(|(key, _)| key.name()));
            return Scheme::Undefined(format!("is not among the file's security schemes{advice}"));
        };
        let Some(definition) = resolver.chain(*definition).ok().and_then(|mut chain| chain.pop()) else {
            return Scheme::Unusable("has a broken `$ref`".into());
        };
        definition.get("name").inspect(|name| name.require_decoded(report));
        let text = |key: &str| definition.get(key).map_or("", Node::name).trim();
        match (&*text("type").to_ascii_lowercase(), &*text("scheme").to_ascii_lowercase()) {
            (kind @ ("oauth2" | "openidconnect"), _) | (kind @ "http", "bearer") => {
                let issuer = ["x-google-issuer", "openIdConnectUrl"].map(text).into_iter().find(|url| !url.is_empty());
                Scheme::Token { is_oauth2: kind == "oauth2", issuer: issuer.map(Into::into) }
            }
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
