//! No spelling of a path reaches a closed operation or leaves its base path, however the backend reads it.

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

#[test]
fn no_spelling_reaches_a_closed_operation_or_leaves_the_base_path() {
    const SEGMENTS: [&str; 7] = ["a", "b", "c:d", "{x}", "{x}", "{x}.json", "*"];
    let (plan, rounds) = (Plan::new(), std::env::var("SPELLING_ROUNDS").map_or(16, |count| count.parse().unwrap()));
    plan.site.write("config.toml", &format!("[router]\nsharedPrefixes = ['/named/v1']\n{CLOSED}"));
    bulk::crowd(&plan.site);
    let (gateway, mut passed, mut refused) = (plan.start(Protocol::Delta), 0, 0);
    let mut connection = gateway.connect();
    for seed in 0..rounds {
        let mut rng = Rng::with_seed(seed);
        let mut operations = std::collections::BTreeMap::new();
        for _ in 0..rng.usize(3..30) {
            let segments: Vec<&str> = (0..rng.usize(1..4)).map(|_| rng.choice(SEGMENTS).unwrap()).collect();
            operations.insert(segments.split_inclusive(|&each| each == "*").next().unwrap().to_vec(), rng.bool());
        }
        // One table, a table for each first segment, a prefix that is split, or one that is named.
        let (base, files) = [("app", 1), ("", 3), ("api/v1", 12), ("named/v1", 3)][seed as usize % 4];
        for file in 0..12 {
            let own =
                operations.iter().enumerate().filter(|(index, _)| index % files == file).map(|(_, (path, is_open))| {
                    format!("'/{}': {{get: {{x-wso2-disable-security: {is_open}}}}}", path.join("/"))
                });
            let text = api(base, &format!("paths: {{{}}}", own.collect::<Vec<_>>().join(", ")));
            gateway.site.write(&format!("apis/{file}.yaml"), &text.replace("BACKEND", "BACKEND/in/side"));
        }
        gateway.converge();
        let best = |path: &[String]| {
            operations.iter().filter_map(|(template, is_open)| Some((fit(template, path)?, *is_open))).min()
        };
        let prefix = if base.is_empty() { String::new() } else { format!("/{base}") };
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
            let is_plain = number % 10 == 0;
            let path = if is_plain { format!("/{}", segments.join("/")) } else { disguise(&segments, &mut rng) };
            let target = format!("{prefix}{}{path}", if path.starts_with('/') { "" } else { "/" });
            let reply = connection.request("GET", &format!("{target}?unrecorded"), &[], b"").unwrap();
            let case = format!("seed {seed}: {target} gets {}, with {operations:?}", reply.status);
            if is_plain {
                assert_eq!(reply.status == 200, best(&read_as(&path, 0)).unwrap().1, "{case}");
            }
            if number % 50 == 1 {
                assert_eq!(
                    gateway.site.json(&format!("explain GET {target}"))["access"] == "open",
                    reply.status == 200,
                    "{case}"
                );
            }
            if reply.status != 200 {
                refused += 1;
                continue;
            }
            passed += 1;
            let asked = reply.echo()["target"].as_str().unwrap().replace("?unrecorded", "");
            for read in (0..32).map(|habits| read_as(&asked, habits)) {
                assert!(read.starts_with(&["in".into(), "side".into()]), "{case}: read as {read:?}");
                assert!(best(&read[2..]).is_none_or(|(_, is_open)| is_open), "{case}: read as {read:?}");
            }
        }
    }
    println!("{passed} spellings passed, and {refused} were refused");
    assert!(passed > refused / 10 && refused > passed / 10, "{passed} passed, {refused} refused");
}
