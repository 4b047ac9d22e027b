//! No spelling of a path reaches a restricted operation or leaves its base path, however the backend reads it.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::closed::CLOSED;
use crate::support::gateway::Plan;
use crate::support::*;

const OPEN: &str = "x-wso2-disable-security: true";

#[test]
fn what_a_backend_would_read_as_a_closed_path_is_refused() {
    let paths = format!("paths:\n  /files/*: {{get: {{{OPEN}}}}}\n  /files/secret: {{get: {{}}}}");
    let gateway = Gateway::start(CLOSED, &api("a", &paths));
    for (status, spellings) in [
        (
            401,
            &[
                "secret",
                "/secret",
                "%2Fsecret",
                "%5csecret",
                ".%2Fsecret",
                "secret//",
                "secret;v=1",
                ";/secret",
                "SECRET",
            ][..],
        ),
        (404, &["x%2F..%2Fsecret", "..%2F..%2Fother", "..%5C..%5Cother", "%2e%2e%2fother", "x%2F..", "..%3B/other"]),
        (200, &["a%2Fb", "x://y", "secrets", "secret/more", "a..b", "a%2F..b", "..."]),
    ] {
        for target in spellings.iter().map(|rest| format!("/a/files/{rest}")) {
            let reply = gateway.get(&target);
            assert_eq!(reply.status, status, "{target}");
            assert!(status != 200 || reply.echo()["target"] == target["/a".len()..], "{target}");
        }
    }
    assert_has(
        &gateway.site.run("explain GET /a/files//secret").exits(1),
        &["a closed or better protected operation, so it gets 401"],
    );
    gateway.save("config.toml", "[security]\nmode = 'passthrough'");
    assert_eq!(["/secret", "..%2F..%2Fother"].map(|rest| gateway.get(&format!("/a/files/{rest}")).status), [200, 404]);
}

#[test]
fn thousands_of_closed_routes_are_guarded() {
    let closed =
        |count: usize, start: &str| (0..count).map(|n| format!("  {start}/c{n}: {{get: {{}}}}\n")).collect::<String>();
    let open = format!("  /*: {{get: {{{OPEN}}}}}\n  /u/{{id}}: {{get: {{{OPEN}}}}}\n");
    let gateway =
        Gateway::start(CLOSED, &api("a", &format!("paths:\n{open}{}{}", closed(2000, ""), closed(100, "/u/{id}"))));
    let statuses =
        ["/a//c0", "/a/C1999", "/a/u/7%2Fc99", "/a/c2000", "/a/u/7"].map(|target| gateway.get(target).status);
    assert_eq!(statuses, [401, 401, 401, 200, 200]);
}

/// The segments that a backend sees. Each bit of `habits` is one thing that it does to a path.
fn read_as(target: &str, habits: u8) -> Vec<String> {
    let has = |bit: u8| habits >> bit & 1 == 1;
    let without_parameters =
        |path: &str| path.split('/').map(|part| part.split(';').next().unwrap()).collect::<Vec<_>>().join("/");
    let mut path = if has(0) { without_parameters(target) } else { target.into() };
    if has(1) {
        path = percent_encoding::percent_decode_str(&path).decode_utf8_lossy().replace('\\', "/");
    }
    if has(2) {
        path = without_parameters(&path);
    }
    if has(3) {
        path = path.to_lowercase();
    }
    let mut segments: Vec<String> = Vec::new();
    for segment in path.strip_suffix('/').unwrap_or(&path).split('/').skip(1) {
        match segment {
            "" if has(4) => {}
            "." => {}
            ".." => drop(segments.pop()),
            _ => segments.push(segment.into()),
        }
    }
    segments
}

/// Lower is more specific. `None` unless the path matches.
fn fit(template: &[&str], path: &[String]) -> Option<Vec<u8>> {
    let (rank, fits) = match (template.first(), path.first()) {
        (None, None) => return Some(vec![0]),
        (Some(&"*"), _) => return Some(vec![4]),
        (Some(&"{x}"), Some(segment)) => (3, !segment.is_empty()),
        (Some(&"{x}.json"), Some(segment)) => (2, segment.len() > 5 && segment.ends_with(".json")),
        (Some(literal), Some(segment)) => (1, literal == segment),
        _ => return None,
    };
    fits.then(|| Some([vec![rank], fit(&template[1..], &path[1..])?].concat()))?
}

fn disguise(segments: &[&str], rng: &mut Rng) -> String {
    const SLASHES: [&str; 16] = [
        "//",
        "%2F",
        "%2f",
        "%5C",
        "/%2F",
        "%2F/",
        "/.%2F",
        "/;/",
        "/%3Bp/",
        "/.%3B/",
        ";p/",
        "%3Bp/",
        "/z%2F..%2F",
        "/..%2F",
        "/%2e%2e%5c",
        "\\",
    ];
    let slash = |rng: &mut Rng| if rng.bool() { "/" } else { rng.choice(SLASHES).unwrap() };
    let mut path = String::new();
    for segment in segments {
        path += slash(rng);
        path += &match rng.u8(..12) {
            0 => segment.to_uppercase(),
            1 => segment.bytes().map(|byte| format!("%{byte:02x}")).collect(),
            _ => (*segment).into(),
        };
    }
    let ending = [slash(rng), ";p", ";.json", "%2F..", "/;"];
    path + if rng.u8(..3) == 0 { rng.choice(ending).unwrap() } else { "" }
}

/// From the least strict.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Restriction {
    Open,
    /// To one request.
    Limited,
    Closed,
}

#[derive(Debug)]
struct Operation {
    /// Several collide, as they differ only in their query.
    gets: Vec<Restriction>,
    has_head: bool,
}

impl Operation {
    fn random(rng: &mut Rng) -> Operation {
        use Restriction::{Closed, Limited, Open};
        let count = if rng.u8(..4) == 0 { 2 } else { 1 };
        let gets = (0..count).map(|_| rng.choice([Open, Open, Open, Limited, Closed]).unwrap()).collect();
        Operation { gets, has_head: rng.bool() }
    }

    fn restriction(&self) -> Restriction {
        *self.gets.iter().max().unwrap()
    }

    fn to_yaml(&self, template: &[&str]) -> String {
        let item = |(index, restriction): (usize, &Restriction)| {
            let keys = ["", "x-hourgate: {rateLimit: 1/day}", "x-wso2-disable-security: false"][*restriction as usize];
            let (query, head) = (["", "?op=other"][index], if index == 0 && self.has_head { "head: {}" } else { "" });
            format!("  '/{}{query}': {{get: {{{keys}}}, {head}}}\n", template.join("/"))
        };
        self.gets.iter().enumerate().map(item).collect()
    }
}

#[test]
fn no_spelling_reaches_a_restricted_operation_or_leaves_the_base_path() {
    const SEGMENTS: [&str; 7] = ["a", "b", "c:d", "{x}", "{x}", "{x}.json", "*"];
    let (plan, rounds) = (Plan::new(), std::env::var("SPELLING_ROUNDS").map_or(16, |count| count.parse().unwrap()));
    let config =
        |takes_slashes: bool| format!("[router]\nsharedPrefixes = ['/named/v1']\nencodedSlashes = {takes_slashes}");
    plan.site.write("config.toml", &config(true));
    bulk::crowd(&plan.site);
    let (gateway, mut statuses) = (plan.start(Protocol::Delta), BTreeMap::<_, u32>::new());
    let mut connection = gateway.connect();
    for seed in 0..rounds {
        gateway.site.write("config.toml", &config(seed % 8 < 4));
        let mut rng = Rng::with_seed(seed);
        let mut operations = BTreeMap::new();
        for _ in 0..rng.usize(3..30) {
            let segments: Vec<&str> = (0..rng.usize(1..4)).map(|_| rng.choice(SEGMENTS).unwrap()).collect();
            let template = segments.split_inclusive(|&each| each == "*").next().unwrap().to_vec();
            operations.insert(template, Operation::random(&mut rng));
        }
        // One table, a table for each first segment, a prefix that is split, or one that is named.
        let (base, files) = [("app", 1), ("", 3), ("api/v1", 12), ("named/v1", 3)][seed as usize % 4];
        for file in 0..12 {
            let own = operations.iter().enumerate().filter(|(index, _)| index % files == file);
            let paths: String = own.map(|(_, (template, operation))| operation.to_yaml(template)).collect();
            let text = api(base, &format!("paths:\n{}", if paths.is_empty() { "  {}" } else { &paths }));
            gateway.site.write(&format!("apis/{file}.yaml"), &text.replace("BACKEND", "BACKEND/in/side"));
        }
        gateway.converge();
        // A backend runs the GET of this for a HEAD too.
        let best = |path: &[String]| {
            operations
                .iter()
                .filter_map(|each| Some((fit(each.0, path)?, each)))
                .min_by(|a, b| a.0.cmp(&b.0))
                .map(|best| best.1)
        };
        let is_open =
            |path: &str| best(&read_as(path, 0)).is_none_or(|(_, each)| each.restriction() == Restriction::Open);
        let prefix = if base.is_empty() { String::new() } else { format!("/{base}") };
        // The one request that each limited operation has had.
        let mut admitted = BTreeMap::new();
        for number in 0..400 {
            let template = rng.choice(operations.keys()).unwrap();
            let mut value = || rng.choice(["a", "b", "c:d", "z", "a.json"]).unwrap();
            let filled = template.iter().flat_map(|&segment| match segment {
                "{x}" => vec![value()],
                "{x}.json" => vec!["a.json"],
                "*" => vec![value(), value()],
                literal => vec![literal],
            });
            let segments: Vec<&str> = filled.collect();
            let (is_plain, method) = (number % 10 == 0, if number % 3 == 0 { "HEAD" } else { "GET" });
            let path = if is_plain { format!("/{}", segments.join("/")) } else { disguise(&segments, &mut rng) };
            let target = format!("{prefix}{}{path}", if path.starts_with('/') { "" } else { "/" });
            let query = format!("?{seed}-{number}.");
            let reply = connection.request(method, &format!("{target}{query}"), &[], b"").unwrap();
            // Envoy ends the connection after its own 400.
            if reply.head.get("connection").is_some() {
                connection = gateway.connect();
            }
            let status = reply.status;
            let case = format!("seed {seed}: {method} {target} gets {status}, with {operations:?}");
            *statuses.entry((method, status)).or_default() += 1;
            if is_plain && is_open(&path) && is_open(path.trim_end_matches(".json")) {
                assert!(status == 200 || (method == "HEAD" && !best(&read_as(&path, 0)).unwrap().1.has_head), "{case}");
            }
            if number % 50 == 1 {
                let explained = gateway.site.json(&format!("explain {method} {target}"));
                assert_eq!(explained["access"] == "open", [200, 429].contains(&status), "{case}");
            }
            if status != 200 {
                continue;
            }
            let asked = gateway.backend.wait_for_request(&query).target.replace(&query, "");
            for read in (0..32).map(|habits| read_as(&asked, habits)) {
                assert!(read.starts_with(&["in".into(), "side".into()]), "{case}: read as {read:?}");
                let is_allowed = best(&read[2..]).is_none_or(|(template, operation)| match operation.restriction() {
                    Restriction::Open => true,
                    Restriction::Limited => *admitted.entry(template).or_insert(number) == number,
                    Restriction::Closed => false,
                });
                assert!(is_allowed, "{case}: read as {read:?}");
            }
        }
    }
    println!("{statuses:?}");
    for outcome in ["GET", "HEAD"].into_iter().flat_map(|method| [200, 400, 401, 429].map(|status| (method, status))) {
        assert!(statuses.get(&outcome) > Some(&20), "few requests end as {outcome:?}: {statuses:?}");
    }
}
