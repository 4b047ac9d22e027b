//! Generated requirements and credentials, in every layout that a route can be in. A real Envoy's answer must be that
//! of a plain model of the rules, and `explain` must give the same.

use std::collections::BTreeSet;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::access::SCHEMES;
use crate::soak::setting;
use crate::support::gateway::Plan;
use crate::support::tokens::{Issuer, at};
use crate::support::*;

const SCOPES: [&str; 3] = ["read", "write", "a\"b%{.*}"];
const TOKEN_SCHEMES: [&str; 3] = ["oauth", "oidc", "jwt"];
/// Each scheme for keys, with its place's name.
const KEY_SCHEMES: [(&str, &str); 3] = [("header", "x-key"), ("query", "key"), ("cookie", "session")];
const ISSUERS: [(&str, &str); 2] = [("corp", "scope"), ("partner", "scp")];
/// Each client, with its roles. `all` may call every API, and `even` those with an even number.
const CLIENTS: [(&str, &[&str]); 2] = [("all", &["read"]), ("even", &["read", "write"])];
const FORWARD: &str = "forwardClaims.sub = 'x-user'\n";
const OPERATIONS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Layout {
    OwnTable,
    SplitPrefix,
    /// In what is left of a split prefix.
    BehindTemplate,
    TemplateFirst,
    Host,
    Async,
    WebSocket,
    /// Looked up twice, for a caller's deadline.
    Deadline,
}

type Requirement = Vec<(&'static str, Vec<&'static str>)>;

/// What one level of a file says.
#[derive(Clone, Debug, Default)]
struct Level {
    security: Option<Vec<Requirement>>,
    is_disabled: bool,
}

#[derive(Clone, Debug)]
enum Override {
    Open,
    Closed,
    Token {
        scopes: Vec<&'static str>,
        issuers: Vec<&'static str>,
    },
    /// In the query.
    Key {
        clients: Vec<&'static str>,
        roles: Vec<&'static str>,
    },
}

#[derive(Clone, Debug)]
enum Binding {
    Issuers(Vec<&'static str>),
    Clients(Vec<&'static str>),
}

#[derive(Debug)]
struct Api {
    number: usize,
    layout: Layout,
    level: Level,
    access: Option<Override>,
    bindings: Vec<(&'static str, Binding)>,
    operations: Vec<(Level, Option<Override>)>,
}

#[derive(Debug)]
struct Credentials {
    /// A good token's issuer and scopes.
    token: Option<(&'static str, Vec<&'static str>)>,
    authorization: Option<String>,
    /// The client of the key in each of [`KEY_SCHEMES`]' places, and last after `Bearer`.
    keys: [Option<&'static str>; 4],
}

fn some<T: Copy>(all: &[T], rng: &mut Rng) -> Vec<T> {
    all.iter().copied().filter(|_| rng.u8(..5) < 2).collect()
}

/// Some files have one scheme of each kind, and the others many.
fn schemes(rng: &mut Rng) -> &'static [&'static str] {
    let all = &["oauth", "oauth", "oidc", "jwt", "header", "header", "query", "cookie", "basic", "undefined"];
    rng.choice([&all[..], all, &["oauth", "header"], &["jwt", "query", "basic"], &["oauth", "jwt"]]).unwrap()
}

fn bindings(schemes: &[&'static str], rng: &mut Rng) -> Vec<(&'static str, Binding)> {
    let (mut all, share) = (Vec::new(), rng.choice([0, 3, 8, 10, 10]).unwrap());
    let names = |all: [&'static str; 2], rng: &mut Rng| rng.choice([&all[..1], &all[1..], &all]).unwrap().to_vec();
    for name in TOKEN_SCHEMES.into_iter().chain(KEY_SCHEMES.map(|(name, _)| name)) {
        match (schemes.contains(&name) && rng.u8(..10) < share, TOKEN_SCHEMES.contains(&name) && rng.u8(..6) > 0) {
            (false, _) => {}
            (true, true) => all.push((name, Binding::Issuers(names(ISSUERS.map(|(name, _)| name), rng)))),
            (true, false) => all.push((name, Binding::Clients(names(CLIENTS.map(|(name, _)| name), rng)))),
        }
    }
    all
}

fn level(schemes: &[&'static str], rng: &mut Rng) -> Level {
    let requirement = |rng: &mut Rng| {
        let count = [0, 1, 1, 1, 1, 1, 1, 1, 2, 2, 2, 3][rng.usize(..12)];
        let mut names = rng.choose_multiple(schemes.iter().copied(), count);
        names.sort();
        names.dedup();
        names
            .into_iter()
            .map(|name| {
                (name, if TOKEN_SCHEMES.contains(&name) || rng.bool() { some(&SCOPES, rng) } else { Vec::new() })
            })
            .collect()
    };
    let count = [0, 1, 1, 1, 1, 2, 2, 2, 3][rng.usize(..9)];
    Level {
        security: (rng.u8(..4) > 0).then(|| (0..count).map(|_| requirement(rng)).collect()),
        is_disabled: rng.u8(..15) == 0,
    }
}

fn access(rng: &mut Rng) -> Option<Override> {
    match rng.u8(..30) {
        0 => Some(Override::Open),
        1 => Some(Override::Closed),
        2..5 => {
            Some(Override::Token { scopes: some(&SCOPES, rng), issuers: some(&ISSUERS.map(|(name, _)| name), rng) })
        }
        5 | 6 => {
            Some(Override::Key { clients: some(&CLIENTS.map(|(name, _)| name), rng), roles: some(&SCOPES[..2], rng) })
        }
        _ => None,
    }
}

fn credentials(issuers: &[Issuer; 2], rng: &mut Rng) -> Credentials {
    let (which, scopes) = (rng.usize(..2), if rng.bool() { SCOPES.into() } else { some(&SCOPES, rng) });
    let (issuer, (name, claim)) = (&issuers[which], ISSUERS[which]);
    let mut claims =
        json!({claim: if rng.bool() { json!(scopes) } else { json!(scopes.join(" ")) }, ISSUERS[1 - which].1: SCOPES});
    let (kind, mut scheme) = (rng.u8(..18), *rng.choice(&["Bearer", "bearer"]).unwrap());
    match kind {
        0 => claims["exp"] = at(-30).into(),
        1 => claims["aud"] = rng.choice(["bank", "shop/"]).unwrap().into(),
        2 => claims["iss"] = format!("https://{}.test/", ISSUERS[1 - which].0).into(),
        3 => scheme = "Token",
        _ => {}
    }
    let keys = [None, None, None, Some("wrong"), Some("all"), Some("all"), Some("even")];
    let mut keys = [(); 4].map(|()| rng.choice(keys).unwrap());
    keys[3] = keys[3].filter(|_| (4..=7).contains(&kind));
    let authorization = match kind {
        4..=7 => keys[3].map(|client| format!("authorization: {scheme} key-of-{client}")),
        _ => Some(format!("authorization: {scheme} {}", issuer.token(claims))),
    };
    Credentials { token: (kind > 7).then_some((name, scopes)), authorization, keys }
}

// The model. A requirement is as bad as its worst part, and a route as good as its best requirement.

const WORST_FIRST: [u16; 3] = [401, 403, 200];

fn all_of(statuses: impl Iterator<Item = u16>) -> u16 {
    statuses.min_by_key(|status| WORST_FIRST.iter().position(|each| each == status)).unwrap_or(200)
}

fn any_of(statuses: impl Iterator<Item = u16>) -> u16 {
    statuses.max_by_key(|status| WORST_FIRST.iter().position(|each| each == status)).unwrap_or(401)
}

/// One scheme of a requirement, once it is known whose credentials it takes.
enum Part<'a> {
    Token {
        issuers: Vec<&'a str>,
        scopes: Vec<&'a str>,
    },
    /// The place is an index into [`Credentials::keys`].
    Key {
        place: usize,
        clients: Vec<&'a str>,
        roles: Vec<&'a str>,
    },
}

/// A route's answer, and whether the backend is told the token's subject.
type Verdict = (u16, bool);

impl Credentials {
    fn for_part(&self, part: &Part, may_call: &dyn Fn(&str) -> bool) -> u16 {
        let has_all = |granted: &[&str], wanted: &[&str]| wanted.iter().all(|each| granted.contains(each));
        match (part, &self.token) {
            (Part::Token { issuers, scopes }, Some((issuer, granted))) if issuers.contains(issuer) => {
                if has_all(granted, scopes) { 200 } else { 403 }
            }
            (Part::Token { .. }, _) => 401,
            (Part::Key { place, clients, roles }, _) => match CLIENTS.iter().find(|it| Some(it.0) == self.keys[*place])
            {
                Some((name, own)) if may_call(name) && clients.contains(name) && has_all(own, roles) => 200,
                Some(_) => 403,
                None => 401,
            },
        }
    }

    fn verdict(&self, requirements: &[Vec<Part>], may_call: &dyn Fn(&str) -> bool) -> Verdict {
        let of_requirement = |parts: &Vec<Part>| {
            let places =
                parts.iter().filter_map(|part| if let Part::Key { place, .. } = part { Some(*place) } else { None });
            let has_key_twice = places.clone().any(|a| places.clone().any(|b| a != b && self.keys[a] == self.keys[b]));
            if has_key_twice { 401 } else { all_of(parts.iter().map(|part| self.for_part(part, may_call))) }
        };
        let has_fit_token = |parts: &Vec<Part>| {
            let mut tokens = parts.iter().filter(|part| matches!(part, Part::Token { .. })).peekable();
            tokens.peek().is_some() && tokens.all(|part| self.for_part(part, may_call) == 200)
        };
        let status = any_of(requirements.iter().map(of_requirement));
        (status, status == 200 && requirements.iter().any(has_fit_token))
    }
}

fn everyone<T>(all: [(&'static str, T); 2], unless: &[&'static str]) -> Vec<&'static str> {
    if unless.is_empty() { all.map(|(name, _)| name).into() } else { unless.into() }
}

impl Api {
    /// `oidc` names the issuer `corp`.
    fn binding(&self, scheme: &str) -> Option<Binding> {
        let written = self.bindings.iter().find(|(name, _)| *name == scheme).map(|(_, binding)| binding.clone());
        written.or((scheme == "oidc").then(|| Binding::Issuers(vec!["corp"])))
    }

    /// `None` for a scheme that cannot be checked.
    fn is_for_tokens(&self, scheme: &str) -> Option<bool> {
        match self.binding(scheme) {
            Some(binding) => Some(matches!(binding, Binding::Issuers(_))),
            None if ["basic", "undefined"].contains(&scheme) => None,
            None => Some(TOKEN_SCHEMES.contains(&scheme)),
        }
    }

    /// Whose credentials a scheme takes, or `None` for nobody's.
    fn holders(&self, scheme: &str) -> Option<Binding> {
        let is_for_tokens = self.is_for_tokens(scheme)?;
        let levels = self.operations.iter().map(|(level, _)| level).chain([&self.level]);
        let of_kind = |requirement: &Requirement| -> Vec<&str> {
            requirement
                .iter()
                .map(|(name, _)| *name)
                .filter(|name| self.is_for_tokens(name) == Some(is_for_tokens))
                .collect()
        };
        let lists: Vec<Vec<Vec<&str>>> =
            levels.flat_map(|level| &level.security).map(|list| list.iter().map(of_kind).collect()).collect();
        let kin: BTreeSet<&str> = lists.concat().concat().into_iter().collect();
        let is_side_by_side = |list: &Vec<Vec<&str>>| {
            let named: BTreeSet<&str> = list.concat().into_iter().collect();
            named.is_empty() || (named == kin && list.iter().all(|requirement| requirement.len() < 2))
        };
        let takes_everyone = kin.iter().all(|name| self.binding(name).is_none()) && lists.iter().all(is_side_by_side);
        self.binding(scheme).or_else(|| match (takes_everyone, is_for_tokens) {
            (false, _) => None,
            (true, true) => Some(Binding::Issuers(everyone(ISSUERS, &[]))),
            (true, false) => Some(Binding::Clients(everyone(CLIENTS, &[]))),
        })
    }

    fn part(&self, (scheme, listed): &(&str, Vec<&'static str>)) -> Option<Part<'static>> {
        let place = KEY_SCHEMES.iter().position(|(name, _)| name == scheme).unwrap_or(3);
        Some(match self.holders(scheme)? {
            Binding::Issuers(issuers) => Part::Token { issuers, scopes: listed.clone() },
            Binding::Clients(clients) => Part::Key { place, clients, roles: listed.clone() },
        })
    }
}

fn by_the_rules(api: &Api, operation: usize, is_undeclared_open: bool, sent: &Credentials) -> Verdict {
    let (own, access) = &api.operations[operation];
    let verdict = |ways: &[Vec<Part>]| sent.verdict(ways, &|client| client == "all" || api.number.is_multiple_of(2));
    let token =
        |scopes: &[_], issuers: &[_]| Part::Token { issuers: everyone(ISSUERS, issuers), scopes: scopes.into() };
    match access.as_ref().or(api.access.as_ref()) {
        Some(Override::Open) => return (200, false),
        Some(Override::Closed) => return (401, false),
        Some(Override::Token { scopes, issuers }) => return verdict(&[vec![token(scopes, issuers)]]),
        Some(Override::Key { clients, roles }) => {
            return verdict(&[vec![Part::Key { place: 1, clients: everyone(CLIENTS, clients), roles: roles.clone() }]]);
        }
        None => {}
    }
    for level in [own, &api.level] {
        match &level.security {
            _ if level.is_disabled => return (200, false),
            Some(requirements) if requirements.is_empty() => return (200, false),
            Some(requirements) => {
                let parts = |schemes: &Requirement| schemes.iter().map(|scheme| api.part(scheme)).collect();
                return verdict(&requirements.iter().filter_map(parts).collect::<Vec<_>>());
            }
            None => {}
        }
    }
    if is_undeclared_open { (200, false) } else { verdict(&[vec![token(&[], &[])]]) }
}

fn by_explain(record: &Value, sent: &Credentials) -> Verdict {
    fn items(list: &Value) -> impl Iterator<Item = &Value> {
        list.as_array().into_iter().flatten()
    }
    fn texts(list: &Value) -> Vec<&str> {
        items(list).map(|item| item.as_str().or(item[0].as_str()).unwrap()).collect()
    }
    fn parts(requirement: &Value) -> Vec<Part<'_>> {
        let token = Some(&requirement["token"]).filter(|token| !token.is_null());
        let token =
            token.map(|token| Part::Token { issuers: texts(&token["issuers"]), scopes: texts(&token["scopes"]) });
        let keys = items(&requirement["keys"]).map(|key| Part::Key {
            place: KEY_SCHEMES.iter().position(|(name, _)| key["in"] == *name).unwrap_or(3),
            clients: if key["clients"].is_null() { everyone(CLIENTS, &[]) } else { texts(&key["clients"]) },
            roles: texts(&key["roles"]),
        });
        token.into_iter().chain(keys).collect()
    }
    match (record["access"].as_str().unwrap(), &record["requires"]) {
        ("open", Value::Null) => (200, false),
        (_, all) => sent
            .verdict(&items(all).map(parts).collect::<Vec<_>>(), &|client| texts(&record["clients"]).contains(&client)),
    }
}

// The files.

impl Level {
    fn written(&self) -> Value {
        let requirements = self.security.iter().flatten().map(|schemes| schemes.iter().cloned().collect::<Value>());
        let security = self.security.as_ref().map(|_| ("security", requirements.collect::<Value>()));
        security.into_iter().chain(self.is_disabled.then(|| ("x-wso2-disable-security", json!(true)))).collect()
    }
}

impl Override {
    fn written(&self) -> String {
        match self {
            Override::Open => "access = 'open'\n".into(),
            Override::Closed => "access = 'closed'\n".into(),
            Override::Token { scopes, issuers } if issuers.is_empty() => format!("access = {{scopes = {scopes:?}}}\n"),
            Override::Token { scopes, issuers } => format!("access = {{scopes = {scopes:?}, issuers = {issuers:?}}}\n"),
            Override::Key { clients, roles } if clients.is_empty() => {
                format!("access = {{key = 'query:key', roles = {roles:?}}}\n")
            }
            Override::Key { clients, roles } => {
                format!("access = {{key = 'query:key', roles = {roles:?}, clients = {clients:?}}}\n")
            }
        }
    }
}

impl Api {
    fn base_path(&self) -> String {
        match self.layout {
            Layout::SplitPrefix => format!("/api/v1/n{}", self.number),
            Layout::BehindTemplate => format!("/api/v1/{{tenant}}/n{}", self.number),
            Layout::TemplateFirst => format!("/{{tenant}}/n{}", self.number),
            _ => format!("/n{}", self.number),
        }
    }

    fn file(&self) -> String {
        let paths = self
            .operations
            .iter()
            .zip(0..)
            .map(|((level, _), at)| (format!("{}/o{at}", self.base_path()), json!({"get": level.written()})));
        let top = self
            .level
            .written()
            .as_object()
            .unwrap()
            .iter()
            .map(|(key, value)| format!("{key}: {value}\n"))
            .collect::<String>();
        format!("openapi: 3.1.0\n{top}paths: {}{SCHEMES}", paths.collect::<Value>())
    }

    fn table(&self) -> String {
        let own = match self.layout {
            Layout::Host => "hosts = ['*.shop.test']\n",
            Layout::Async => "timeouts = {async = true}\n",
            _ => "",
        };
        let name = format!("apis.'{}.yaml'", self.number);
        let selected = self.operations.iter().zip(0..).filter_map(|((_, access), at)| {
            Some(format!("[{name}.operations.'GET {}/o{at}']\n{}", self.base_path(), access.as_ref()?.written()))
        });
        let access = self.access.as_ref().map(Override::written).unwrap_or_default();
        let bindings = self.bindings.iter().map(|(scheme, binding)| match binding {
            Binding::Issuers(names) => format!("schemes.{scheme}.issuers = {names:?}\n"),
            Binding::Clients(names) => format!("schemes.{scheme}.clients = {names:?}\n"),
        });
        format!("[{name}]\nurls = 'http://BACKEND'\n{own}{access}{}", bindings.chain(selected).collect::<String>())
    }
}

fn round(seed: u64, protocol: Protocol) -> [usize; 3] {
    use Layout::*;
    let (mut rng, plan) = (Rng::with_seed(seed), Plan::new());
    let issuers = ISSUERS.map(|(name, _)| Issuer::new(&plan.site, name));
    let layouts = [OwnTable, BehindTemplate, TemplateFirst, Host, Async, WebSocket, Deadline]
        .repeat(2)
        .into_iter()
        .chain([SplitPrefix; 9]);
    let generate = |(layout, number)| {
        let schemes = schemes(&mut rng);
        let operations = (0..OPERATIONS).map(|_| (level(schemes, &mut rng), access(&mut rng))).collect();
        let bindings = bindings(schemes, &mut rng);
        Api { number, layout, level: level(schemes, &mut rng), access: access(&mut rng), bindings, operations }
    };
    let apis: Vec<Api> = layouts.zip(0..).map(generate).collect();
    let is_undeclared_open = rng.u8(..3) == 0;
    let even: Vec<String> = (0..apis.len()).step_by(2).map(|number| format!("{number}.yaml")).collect();
    // Each protocol has both in turn.
    let prefixes = ["", "'/api/v1', '/api/v1/{tenant}'", "'/api/v1'", ""][seed as usize % 4];
    let config = format!(
        "[router]\nsharedPrefixes = [{prefixes}]\ndeadlineHeader = 'x-deadline'\n[security]\nmode = 'enforce'\nundeclared = '{}'\n\
         {}{FORWARD}{}{FORWARD}scopeClaim = 'scp'\n[security.clients]\nall = {{keys = ['key-of-all'], roles = {:?}}}\n\
         even = {{keys = ['key-of-even'], apis = {even:?}, roles = {:?}}}\n{}",
        if is_undeclared_open { "open" } else { "token" },
        issuers[0].table(),
        issuers[1].table(),
        CLIENTS[0].1,
        CLIENTS[1].1,
        apis.iter().map(Api::table).collect::<String>(),
    );
    plan.site.write("config.toml", &config);
    apis.iter().for_each(|api| plan.site.write(&format!("apis/{}.yaml", api.number), &api.file()));
    bulk::crowd(&plan.site);
    let (gateway, mut counts) = (plan.start(protocol), [0; 3]);
    let tables =
        if prefixes.is_empty() { ["/api/v1/*", "/api/v1/n14/", "/api/#"] } else { ["/n14/", "/n1/", "/#prefixes"] };
    assert_has(&gateway.site.run("translate").exits(0), &tables);
    let mut kept_out = Vec::new();
    for (api, operation) in apis.iter().flat_map(|api| (0..OPERATIONS).map(move |operation| (api, operation))) {
        let path = format!("{}/o{operation}", api.base_path().replace("{tenant}", "acme"));
        let host = if api.layout == Host { "eu.shop.test" } else { "localhost" };
        let record = gateway.site.json(&format!("explain GET {path} --host {host}"));
        for attempt in 0..12 {
            let sent = credentials(&issuers, &mut rng);
            let [header, query, cookie, _] = sent.keys.map(|key| key.map(|key| format!("key-of-{key}")));
            let target =
                format!("{path}?attempt={attempt}.{}", query.map(|key| format!("&key={key}")).unwrap_or_default());
            let mut headers = vec![format!("host: {host}")];
            headers.extend(sent.authorization.clone());
            headers.extend(header.map(|key| format!("x-key: {key}")));
            headers.extend(cookie.map(|key| format!("cookie: a=b; session={key}")));
            headers.extend((api.layout == Deadline || rng.u8(..5) == 0).then(|| "x-deadline: 30000".into()));
            headers.extend((api.layout == WebSocket).then(|| "connection: upgrade\r\nupgrade: websocket".into()));
            let reply = gateway.request("GET", &target, &headers.iter().map(|header| &**header).collect::<Vec<_>>());
            let verdict @ (expected, is_identified) = by_the_rules(api, operation, is_undeclared_open, &sent);
            let on_the_wire = match (expected, api.layout) {
                (200, Async) => 202,
                (200, WebSocket) => 101,
                _ => expected,
            };
            let case = format!(
                "seed {seed}, {target}: {sent:?}, {:?} of {api:?}: {}",
                api.operations[operation],
                reply.text()
            );
            assert_eq!((reply.status, by_explain(&record, &sent)), (on_the_wire, verdict), "{case}");
            if reply.status == 200 {
                assert_eq!(reply.sent_header("x-user").is_some(), is_identified, "{case}");
            }
            counts[WORST_FIRST.iter().position(|status| *status == expected).unwrap()] += 1;
            kept_out.extend((expected != 200).then(|| format!("{path}?attempt={attempt}.")));
        }
    }
    assert!(kept_out.iter().all(|target| gateway.backend.seen(target).is_empty()));
    counts
}

#[test]
fn envoy_and_explain_answer_as_the_rules_say_in_every_layout() {
    Protocol::each(|protocol| {
        for round_number in 0..setting("ACCESS_ROUNDS", 1) {
            let counts = round(2 * round_number + protocol as u64, protocol);
            println!("{counts:?} of {WORST_FIRST:?}");
            assert!(counts.iter().all(|count| *count > 50), "{counts:?} of {WORST_FIRST:?}");
        }
    });
}
