//! Generated requirements and credentials, in every layout that a route can be in. A real Envoy's answer must be that
//! of a plain model of the rules, and `explain` must give the same.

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
    Token { scopes: Vec<&'static str>, issuers: Vec<&'static str> },
}

#[derive(Debug)]
struct Api {
    number: usize,
    layout: Layout,
    level: Level,
    access: Option<Override>,
    operations: Vec<(Level, Option<Override>)>,
}

#[derive(Debug)]
struct Credentials {
    /// A good token's issuer and scopes.
    token: Option<(&'static str, Vec<&'static str>)>,
    authorization: Option<String>,
    /// By place. The client `all` may call every API, and `even` those with an even number.
    keys: [Option<&'static str>; 3],
}

fn some<T: Copy>(all: &[T], rng: &mut Rng) -> Vec<T> {
    all.iter().copied().filter(|_| rng.u8(..5) < 2).collect()
}

fn level(rng: &mut Rng) -> Level {
    let requirement = |rng: &mut Rng| {
        let all = ["oauth", "oauth", "oidc", "jwt", "header", "header", "query", "cookie", "basic", "undefined"];
        let count = [0, 1, 1, 1, 1, 1, 1, 1, 2, 2, 2, 3][rng.usize(..12)];
        let mut names = rng.choose_multiple(all, count);
        names.sort();
        names.dedup();
        names
            .into_iter()
            .map(|name| (name, if TOKEN_SCHEMES.contains(&name) { some(&SCOPES, rng) } else { Vec::new() }))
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
        _ => None,
    }
}

fn credentials(issuers: &[Issuer; 2], rng: &mut Rng) -> Credentials {
    let (which, scopes) = (rng.usize(..2), if rng.bool() { SCOPES.into() } else { some(&SCOPES, rng) });
    let (issuer, (name, claim)) = (&issuers[which], ISSUERS[which]);
    let mut claims =
        json!({claim: if rng.bool() { json!(scopes) } else { json!(scopes.join(" ")) }, ISSUERS[1 - which].1: SCOPES});
    let (kind, mut scheme) = (rng.u8(..16), *rng.choice(&["Bearer", "bearer"]).unwrap());
    match kind {
        0 => claims["exp"] = at(-30).into(),
        1 => claims["aud"] = "bank".into(),
        2 => claims["iss"] = format!("https://{}.test/", ISSUERS[1 - which].0).into(),
        3 => scheme = "Token",
        _ => {}
    }
    let keys = [None, None, None, Some("wrong"), Some("all"), Some("all"), Some("even")];
    Credentials {
        token: (kind > 6).then_some((name, scopes)),
        authorization: (!(4..=6).contains(&kind)).then(|| format!("authorization: {scheme} {}", issuer.token(claims))),
        keys: [(); 3].map(|()| rng.choice(keys).unwrap()),
    }
}

// The model. A requirement is as bad as its worst part, and a route as good as its best requirement.

const WORST_FIRST: [u16; 3] = [401, 403, 200];

fn all_of(statuses: impl Iterator<Item = u16>) -> u16 {
    statuses.min_by_key(|status| WORST_FIRST.iter().position(|each| each == status)).unwrap_or(200)
}

fn any_of(statuses: impl Iterator<Item = u16>) -> u16 {
    statuses.max_by_key(|status| WORST_FIRST.iter().position(|each| each == status)).unwrap_or(401)
}

impl Credentials {
    /// With no `issuers`, any will do.
    fn as_token(&self, scopes: &[&str], issuers: &[&str]) -> u16 {
        match &self.token {
            Some((issuer, _)) if !issuers.is_empty() && !issuers.contains(issuer) => 401,
            Some((_, granted)) if scopes.iter().all(|scope| granted.contains(scope)) => 200,
            Some(_) => 403,
            None => 401,
        }
    }

    fn as_key(&self, part: &str, may_call: impl Fn(&str) -> bool) -> u16 {
        match KEY_SCHEMES.iter().position(|(name, _)| *name == part).and_then(|place| self.keys[place]) {
            None | Some("wrong") => 401,
            Some(client) if may_call(client) => 200,
            Some(_) => 403,
        }
    }
}

fn by_the_rules(api: &Api, operation: usize, is_undeclared_open: bool, sent: &Credentials) -> u16 {
    let (own, access) = &api.operations[operation];
    match access.as_ref().or(api.access.as_ref()) {
        Some(Override::Open) => return 200,
        Some(Override::Closed) => return 401,
        Some(Override::Token { scopes, issuers }) => return sent.as_token(scopes, issuers),
        None => {}
    }
    let scheme = |(name, scopes): &(&str, Vec<&str>)| match TOKEN_SCHEMES.contains(name) {
        true => sent.as_token(scopes, &[]),
        false => sent.as_key(name, |client| client == "all" || api.number.is_multiple_of(2)),
    };
    for level in [own, &api.level] {
        match &level.security {
            _ if level.is_disabled => return 200,
            Some(requirements) if requirements.is_empty() => return 200,
            Some(requirements) => return any_of(requirements.iter().map(|schemes| all_of(schemes.iter().map(scheme)))),
            None => {}
        }
    }
    if is_undeclared_open { 200 } else { sent.as_token(&[], &[]) }
}

fn by_explain(record: &Value, sent: &Credentials) -> u16 {
    fn items(list: &Value) -> impl Iterator<Item = &Value> {
        list.as_array().into_iter().flatten()
    }
    let requirement = |requirement: &Value| {
        let token = Some(&requirement["token"]).filter(|token| !token.is_null()).map(|token| {
            let scopes: Vec<&str> = items(&token["scopes"]).map(|any_one| any_one[0].as_str().unwrap()).collect();
            sent.as_token(&scopes, &items(&token["issuers"]).map(|name| name.as_str().unwrap()).collect::<Vec<_>>())
        });
        let key = |place: &Value| {
            sent.as_key(place["in"].as_str().unwrap(), |client| items(&record["clients"]).any(|name| name == client))
        };
        all_of(token.into_iter().chain(items(&requirement["keys"]).map(key)))
    };
    match record["access"].as_str().unwrap() {
        "open" => 200,
        "closed" => 401,
        _ => any_of(items(&record["requires"]).map(requirement)),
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
        format!("[{name}]\nurls = 'http://BACKEND'\n{own}{access}{}", selected.collect::<String>())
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
        let operations = (0..OPERATIONS).map(|_| (level(&mut rng), access(&mut rng))).collect();
        Api { number, layout, level: level(&mut rng), access: access(&mut rng), operations }
    };
    let apis: Vec<Api> = layouts.zip(0..).map(generate).collect();
    let is_undeclared_open = rng.u8(..3) == 0;
    let even: Vec<String> = (0..apis.len()).step_by(2).map(|number| format!("{number}.yaml")).collect();
    // Each protocol has both in turn.
    let prefixes = ["", "'/api/v1', '/api/v1/{tenant}'", "'/api/v1'", ""][seed as usize % 4];
    let config = format!(
        "[router]\nsharedPrefixes = [{prefixes}]\ndeadlineHeader = 'x-deadline'\n[security]\nmode = 'enforce'\nundeclared = '{}'\n{}{}scopeClaim = 'scp'\n\
         [security.clients]\nall.keys = ['key-of-all']\neven = {{keys = ['key-of-even'], apis = {even:?}}}\n{}",
        if is_undeclared_open { "open" } else { "token" },
        issuers[0].table(),
        issuers[1].table(),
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
            let [header, query, cookie] = sent.keys.map(|key| key.map(|key| format!("key-of-{key}")));
            let target =
                format!("{path}?attempt={attempt}.{}", query.map(|key| format!("&key={key}")).unwrap_or_default());
            let mut headers = vec![format!("host: {host}")];
            headers.extend(sent.authorization.clone());
            headers.extend(header.map(|key| format!("x-key: {key}")));
            headers.extend(cookie.map(|key| format!("cookie: a=b; session={key}")));
            headers.extend((api.layout == Deadline || rng.u8(..5) == 0).then(|| "x-deadline: 30000".into()));
            headers.extend((api.layout == WebSocket).then(|| "connection: upgrade\r\nupgrade: websocket".into()));
            let reply = gateway.request("GET", &target, &headers.iter().map(|header| &**header).collect::<Vec<_>>());
            let expected = by_the_rules(api, operation, is_undeclared_open, &sent);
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
            assert_eq!((reply.status, by_explain(&record, &sent)), (on_the_wire, expected), "{case}");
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
            assert!(counts.iter().all(|count| *count > 50), "{counts:?} of {WORST_FIRST:?}");
        }
    });
}
