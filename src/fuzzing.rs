//! The entry points of the targets in `fuzz/`. Each takes any bytes, and panics only on a bug.

use std::path::Path;

use crate::base::{Diagnostic, Origin, Unit, duration, snippet};
use crate::catalog::{Catalog, Retired, View, config_file, read_config};
use crate::envoy::Snapshot;
use crate::input::config::ProcessEnv;
use crate::input::source::store::proto::record::Subject;
use crate::input::source::{Change, Content, key_set, store};
use crate::model::Template;
use crate::model::routing::lookup::normalize;
use crate::report::route::{record, timers};
use crate::traffic::{self, Fields, Goal, Router, Summary, Tally, logs};

const CONFIG: &[u8] = b"[environments.Default]\nvariables = {a = 5, b = 'http://b/c'}";
const API: &[u8] = b"{openapi: 3.0.3, host: b, paths: {'/{x}': {get: {}}}}";

pub fn duration(bytes: &[u8]) {
    for unit in [Unit::Seconds, Unit::Millis] {
        if let Ok(parsed) = duration::parse(&String::from_utf8_lossy(bytes), unit) {
            assert_eq!(duration::parse(&parsed.limit.to_string(), unit).map(|again| again.limit), Ok(parsed.limit));
        }
    }
}

/// The input is a path template, and on a second line a request's path.
pub fn path_template(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let (template, request) = text.split_once('\n').unwrap_or((&text, ""));
    let Ok(template) = Template::parse(&format!("/{template}")) else { return };
    let request = normalize(&format!("/{request}"));
    assert!(!template.matches(&request) || request.starts_with(template.fixed_prefix()));
    assert!(template.precedence(&template).is_eq());
}

/// The input is read as config.toml, and as a key file.
pub fn config(bytes: &[u8]) {
    serve(bytes, |catalog| add(catalog, "orders.json", API));
    drop(crate::input::source::key_set::parse(bytes));
}

pub fn api_file(bytes: &[u8]) {
    serve(CONFIG, |catalog| add(catalog, if bytes.starts_with(b"PK") { "a.zip" } else { "a.yaml" }, bytes));
}

pub fn stored_state(bytes: &[u8]) {
    // A fuzzer never finds the checksum, so the bytes are tried without their envelope too.
    let bare = <store::proto::Record as prost::Message>::decode(bytes).ok().and_then(|record| record.subject);
    let (path, env) = (Path::new(""), ProcessEnv::new());
    match store::decode(bytes).ok().or(bare) {
        Some(Subject::Config(text)) => config(text.as_bytes()),
        Some(Subject::Api(api)) => serve(CONFIG, |catalog| catalog.restore(vec![api], &Default::default(), path, &env)),
        Some(Subject::RestrictedConfig(stored)) => {
            if let Some(config) = config_file::open_stored(path, &stored, &Default::default(), &env) {
                add(&mut Catalog::new(config), "orders.json", API);
            }
        }
        Some(Subject::RetiredEnvironments(stored)) => {
            for environment in &stored.environments {
                Retired::open(environment, path, path, &env);
            }
        }
        Some(Subject::KeySets(stored)) => stored.sets.iter().for_each(|set| drop(key_set::parse(set.keys.as_bytes()))),
        Some(Subject::RecentClusters(_) | Subject::Shared(_) | Subject::VouchedHeaders(_)) | None => {}
    }
}

/// The input is a log of any format, or a saved summary.
pub fn access_log(bytes: &[u8]) {
    thread_local!(static VIEW: View = three_routes());
    VIEW.with(|view| {
        let fields = Fields::parse("method=a.b,path=p,status=s,seconds=t").unwrap_or_default();
        let mut routers = [Router::new(view, &view.config.environments[0])];
        drop(logs::read(bytes, &fields, None, &mut routers));
        let [summary] = routers.map(Router::finish);
        assert_eq!(Summary::decode(&summary.to_saved()).unwrap().to_saved(), summary.to_saved());
        judge(&summary);
    });
}

/// The input is a summary or a stored file. Its checksum is ignored, since a fuzzer never finds the right value.
pub fn traffic_summary(bytes: &[u8]) {
    use traffic::proto::record::Content;
    use traffic::proto::{Envelope, Record};
    drop(traffic::format::decode(bytes));
    let envelope: Option<Envelope> =
        bytes.strip_prefix(traffic::format::MAGIC).and_then(|rest| prost::Message::decode(rest).ok());
    let record: Option<Record> = envelope.and_then(|envelope| prost::Message::decode(envelope.record).ok());
    match record.and_then(|record| record.content) {
        Some(summary @ Content::Summary(_)) => {
            let sealed = traffic::format::encode(summary);
            Summary::decode(&sealed).iter().for_each(judge);
            access_log(&sealed);
        }
        Some(Content::Slice(slice)) => {
            drop(slice.keys.iter().filter_map(|key| slice.tally(*key)).sum::<Tally>().to_proto());
        }
        Some(Content::LatestTimeouts(latest)) => latest.requests.iter().for_each(|timeout| drop(timeout.phases())),
        Some(Content::Pools(all)) => {
            let pools: Vec<_> =
                traffic::backends::merge(all.pools.into_iter()).into_iter().map(|it| it.assess()).collect();
            drop((crate::report::backends::text(&pools, true), crate::report::backends::json(&pools)));
        }
        None => {}
    }
}

fn judge(summary: &Summary) {
    for (route, judgement) in summary.worst_first(Goal::DEFAULT) {
        assert!(!crate::report::traffic::reasons::sentences(route, &judgement, Goal::DEFAULT).is_empty());
    }
}

fn three_routes() -> View {
    const PATHS: &[u8] = b"{openapi: 3.0.3, host: b, paths: {'/shop/orders/{id}': {get: {}}, '/a/{b}.c/*': {get: {}},
        /shop/events: {get: {x-timeouts: {streaming: true}}}}}";
    let empty = Content::new(Path::new(""), "#".into(), Origin::Config);
    let mut catalog = Catalog::new(read_config(&empty, &ProcessEnv::new()).0.expect("the defaults are good"));
    add(&mut catalog, "a.yaml", PATHS);
    let view = catalog.view();
    assert_eq!(view.routes().count(), 3);
    view
}

fn add(catalog: &mut Catalog, name: &str, bytes: &[u8]) {
    catalog.apply(None, vec![(name.into(), Change::Written(Content::new(Path::new(name), bytes.into(), Origin::Api)))]);
}

/// Goes all the way to Envoy's resources and to what the user is shown.
fn serve(config: &[u8], fill: impl FnOnce(&mut Catalog)) {
    let env = ProcessEnv::from([("A".into(), "5".into()), ("B".into(), "secret".into())]);
    let (config, mut diagnostics) =
        read_config(&Content::new(Path::new("config.toml"), config.into(), Origin::Config), &env);
    assert_eq!(config.is_none(), diagnostics.iter().any(Diagnostic::is_error));
    if let Some(config) = config {
        let mut catalog = Catalog::new(config.clone());
        fill(&mut catalog);
        let view = catalog.view();
        diagnostics.extend(view.diagnostics());
        for environment in &config.environments {
            Snapshot::new(&config, environment, &Default::default(), view.apis_in(&environment.name));
        }
        for (api, route) in view.routes() {
            drop((record::explained(&config, api, route, "/"), timers::for_route(route)));
        }
    }
    snippet::render(&diagnostics);
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads `files`, and all files in the `fixtures` folders.
    fn samples(fixtures: &[&str], files: &[&str]) -> Vec<Vec<u8>> {
        let listed = fixtures.iter().flat_map(|name| std::fs::read_dir(format!("tests/fixtures/{name}")).unwrap());
        let paths = listed.map(|entry| entry.unwrap().path()).filter(|path| path.is_file());
        let mut samples: Vec<_> =
            paths.chain(files.iter().map(Into::into)).map(|path| std::fs::read(path).unwrap()).collect();
        samples.sort();
        samples
    }

    fn mangled(samples: &[Vec<u8>], most_changes: usize, alphabet: &[u8], rng: &mut fastrand::Rng) -> Vec<u8> {
        let mut bytes = rng.choice(samples).unwrap().clone();
        for _ in 0..rng.usize(1..=most_changes) {
            let at = rng.usize(..bytes.len());
            bytes[at] = *rng.choice(alphabet).unwrap();
        }
        bytes
    }

    #[test]
    fn mangled_files_fault_no_parser() {
        let texts = [
            "conf/config.toml",
            "tests/golden/steered/config.toml",
            "conf/apis/demo.yaml",
            "examples/krakend/config.toml",
            "examples/sensedia/apis/billing.yaml",
        ];
        let (samples, mut rng) = (samples(&["state-1", "state-2"], &texts), fastrand::Rng::with_seed(1));
        for _ in 0..1500 {
            let bytes = mangled(&samples, 3, b"{}[]:=\"'$*&%#\n\t -.09\xc3\0", &mut rng);
            for target in [config, api_file, stored_state] {
                target(&bytes);
            }
            let piece = &bytes[rng.usize(..bytes.len())..];
            duration(&piece[..piece.len().min(4)]);
            path_template(piece);
        }
    }

    #[test]
    fn mangled_traffic_faults_no_reader() {
        let (samples, mut rng) =
            (samples(&["traffic-1", "traffic-1/traffic", "logs"], &[]), fastrand::Rng::with_seed(1));
        for _ in 0..3000 {
            let bytes = mangled(&samples, 5, b"{}[]:\"'\\ -./09\n\x01\x7f\xc3\xff\0", &mut rng);
            access_log(&bytes);
            traffic_summary(&bytes);
        }
    }
}
