//! Tables with many routes behind templates, which are halved again and again.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::soak::setting;
use crate::support::gateway::Plan;
use crate::support::*;

/// Some start with others, and go on with a character on either side of `/` and `?`.
const WORDS: [&str; 16] =
    ["a", "a-", "a-b", "a.b", "a0", "a:b", "a@", "aa", "ab", "abc", "a~", "b", "B", "things1", "things10", "~"];

/// Lower is more specific. `None` if the path does not match.
fn ranks(template: &[&str], path: &[&str]) -> Option<Vec<u8>> {
    let is_rest = template.last() == Some(&"*");
    let fixed = &template[..template.len() - usize::from(is_rest)];
    let rank = |(own, asked): (&&str, &&str)| if *own == "{x}" { Some(3) } else { (own == asked).then_some(1) };
    let ranks: Vec<u8> = fixed.iter().zip(path).map(rank).collect::<Option<_>>()?;
    (path.len() == fixed.len() || (is_rest && path.len() > fixed.len()))
        .then(|| [ranks, vec![4 * u8::from(is_rest)]].concat())
}

/// `LONG_TABLE_ROUNDS` sets how many tables.
#[test]
fn each_request_takes_the_most_specific_of_hundreds_of_routes() {
    let gateway = Plan::new().with("[router.upstream.timeouts]\nmaxRouteTimeout = 'off'", "").start(Protocol::Delta);
    let mut connection = gateway.connect();
    for seed in 0..setting("LONG_TABLE_ROUNDS", 4) {
        let mut rng = Rng::with_seed(seed);
        let mut operations: BTreeMap<Vec<&str>, (u64, &str)> = BTreeMap::new();
        for seconds in 1..600 {
            let mut segment = |_| if rng.u8(..12) == 0 { "{x}" } else { rng.choice(WORDS).unwrap() };
            let mut template: Vec<&str> = ["{x}"].into_iter().chain((0..3).map(&mut segment)).collect();
            template.truncate(rng.usize(2..6));
            template.extend((rng.u8(..40) == 0).then_some("*"));
            operations.insert(template, (seconds, rng.choice(["get", "get", "get", "put", "options"]).unwrap()));
        }
        let line = |(template, (seconds, method)): (&Vec<&str>, &(u64, &str))| {
            format!("  '/{}': {{{method}: {{x-timeouts: {seconds}}}}}\n", template.join("/"))
        };
        gateway.save(
            "apis/a.yaml",
            &api(&format!("r{seed}"), &format!("paths:\n{}", operations.iter().map(line).collect::<String>())),
        );
        assert!(gateway.site.run("translate").exits(0).matches("matcherList").count() > 20);
        for _ in 0..1500 {
            let mut path: Vec<&str> = (0..4).map(|_| rng.choice(WORDS).unwrap()).collect();
            path.truncate(rng.usize(1..6));
            path.extend((rng.u8(..8) == 0).then(|| rng.choice(["", "ab0", "z", "!"]).unwrap()));
            let method = rng.choice(["get", "get", "put", "options"]).unwrap();
            let target =
                format!("/r{seed}/{}?unrecorded{}", path.join("/"), rng.choice(["", "=/b/b", "=/~/~?"]).unwrap());
            path.retain(|segment| !segment.is_empty());
            let takes = |(_, (_, own)): &(&Vec<&str>, &(u64, &str))| *own == method || method == "options";
            let best = operations
                .iter()
                .filter(takes)
                .filter_map(|(template, operation)| Some((ranks(template, &path)?, *operation)))
                .min();
            let reply = connection.request(&method.to_uppercase(), &target, &[], b"").unwrap();
            let case = format!("seed {seed}: {method} {target}");
            match best {
                None => assert_eq!(reply.status, 404, "{case}"),
                Some((_, (seconds, own))) if own == method => assert_eq!(reply.deadline(), seconds, "{case}"),
                Some((_, (_, own))) => {
                    let allow = if own == "get" { "GET, OPTIONS" } else { "OPTIONS, PUT" };
                    assert_eq!((reply.status, reply.head.get("allow")), (204, Some(allow)), "{case}");
                }
            }
        }
    }
}
