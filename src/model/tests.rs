use super::policy::precedence::Source;
use crate::base::Timeout;
use crate::catalog::Catalog;
use crate::catalog::tests::{config, written};
use crate::input::config::{PerTimer, Timer};

/// Seconds by level (operation, path, API) and timer.
type Values = [[Option<u64>; 7]; 3];

fn file(values: &Values, rng: &mut fastrand::Rng) -> String {
    let mut map = |mut entries: Vec<String>| {
        rng.shuffle(&mut entries);
        format!("{{{}}}", entries.join(", "))
    };
    let [operation, path, api] = values.map(|level| {
        let entries = Timer::all().zip(level).filter_map(|(timer, value)| Some(format!("{}: {}", timer.key(), value?)));
        format!("x-timeouts: {}", map(entries.collect()))
    });
    let item = map(vec![path, format!("get: {{{operation}}}")]);
    map(vec!["openapi: 3.0.3".into(), "host: b".into(), api, format!("paths: {{/x: {item}}}")])
}

#[test]
fn the_nearest_level_wins_under_the_cap_in_any_order_of_keys() {
    let mut rng = fastrand::Rng::with_seed(5);
    for _ in 0..500 {
        let (cap, default) = (rng.choice([0, 10, 60, 900]).unwrap(), rng.u64(1..700));
        // A route cannot have both.
        let absent = rng.choice([Timer::PerTry, Timer::Hedge]).unwrap();
        let value = |rng: &mut fastrand::Rng, timer| {
            (timer != absent && rng.bool())
                .then(|| rng.choice([0, 1, 10, 61, 300, 600]).unwrap().max(u64::from(timer == Timer::Connect)))
        };
        let values: Values = [(); 3].map(|()| PerTimer::from_fn(|timer| value(&mut rng, timer)).into_array());
        let settings = format!("[router.upstream.timeouts]\nmaxRouteTimeout = {cap}\nrouteTimeout = {default}");
        let mut catalog = Catalog::new(config(&settings));
        catalog.apply(None, vec![written("a", &file(&values, &mut rng))]);
        let api = catalog.view().apis().next().unwrap().clone();
        let timeouts = &api.routes[0].policy.timeouts;

        let off_or = |seconds| if seconds == 0 { Timeout::Off } else { Timeout::seconds(seconds) };
        for (timer, fallback) in Timer::all().zip([default, 0, 0, 0, 300, 20, 0]) {
            let levels = values.iter().zip([Source::Operation, Source::Path, Source::Api]);
            let written: Vec<_> = levels.filter_map(|(level, source)| Some((level[timer as usize]?, source))).collect();
            let expected = match (timer, written.first().copied(), timeouts[Timer::Route].value) {
                (Timer::Route, Some((seconds, _)), _) if off_or(seconds) > off_or(cap) => (off_or(cap), Source::Cap),
                (Timer::Route, None, _) => (off_or(fallback), Source::Gateway),
                (Timer::Idle, None, Timeout::Millis(route @ 300_000..)) => {
                    (Timeout::Millis(route + 1000), Source::Route)
                }
                (Timer::PoolIdle, Some((seconds, source)), _) => (Timeout::seconds(seconds), source),
                (Timer::PoolIdle, None, _) => (Timeout::Millis(1500), Source::Default),
                (_, Some((seconds, source)), _) => (off_or(seconds), source),
                (_, None, _) => (off_or(fallback), Source::Default),
            };
            assert_eq!(
                (timeouts[timer].value, timeouts[timer].from.source),
                expected,
                "{timer:?} of {values:?} under {settings}"
            );
            assert_eq!(timeouts[timer].lost().len(), written.len());
        }
    }
}
