use xxhash_rust::xxh3::xxh3_64;

use super::folder::Folder;
use super::history::{self, OpenSlice, Slices};
use super::*;
use crate::catalog::{Catalog, tests::config};
use crate::traffic::{Failure, Fired, Outcome, Request, proto::RouteName, stats::failing, tests::request};

const START: Moment = 1_800_001_234;
const KEY: RouteKey = 7;

/// Seals and joins as the compactor would, with a request every `gap` seconds. `check` runs after each seal.
fn run(window: Duration, seconds: u32, gap: u32, mut check: impl FnMut(&Slices, Moment)) -> Slices {
    let mut slices = Slices::new();
    let mut open = OpenSlice::after(&slices, START);
    for now in (START..START + seconds).step_by(gap as usize) {
        if open.is_due(window, now) {
            open.seal(&mut slices, window, now);
            while history::join_next(&mut slices, window, now) {}
            check(&slices, now);
        }
        open.tally(KEY).add(&Request { at: Some(now), ..request(Outcome::Answered, 5.0) });
    }
    slices
}

#[test]
fn a_window_has_all_its_requests_and_few_older_ones_in_few_slices() {
    for (window, gap, most_slices) in [(8, 1, 9), (600, 1, 18), (86_400, 7, 30), (30 * 86_400, 280, 33)] {
        let mut checks = 0;
        run(Duration::from_secs(window.into()), 2 * window, gap, |slices, now| {
            checks += 1;
            assert!(slices.len() <= most_slices, "{} slices for {window} s", slices.len());
            for asked in [window, 300, 900, 3600].into_iter().filter(|asked| *asked <= window && checks % 7 == 0) {
                let covered = history::tally(history::since(slices, now - asked), KEY).requests() as u32 * gap;
                let most = asked + if asked == window { asked / 6 } else { asked } + gap;
                assert!((asked.min(now - START)..=most).contains(&covered), "{covered} s of {asked} s in {window} s");
            }
        });
        assert!(checks > 10);
    }
}

#[test]
fn stored_slices_come_back_once_even_after_a_crash_in_a_join() {
    let (state, window) = (tempfile::tempdir().unwrap(), Duration::from_hours(1));
    let (folder, files) = (Folder::within(state.path(), || Ownership::Own), state.path().join("traffic"));
    let slices = run(window, 500, 1, |_, _| {});
    folder.store(&slices, false, None).unwrap();
    assert_eq!(folder.load().0, slices);

    let paths = std::fs::read_dir(&files).unwrap().flatten().map(|file| file.path());
    let parts: Vec<_> = paths.map(|path| (path.clone(), std::fs::read(path).unwrap())).collect();
    let joined = vec![Arc::new(history::join(&slices))];
    folder.store(&joined, false, None).unwrap();
    assert_eq!(std::fs::read_dir(&files).unwrap().count(), 1);
    parts.iter().for_each(|(path, bytes)| std::fs::write(path, bytes).unwrap());
    std::fs::write(files.join("5-6.pb"), &parts[0].1[..30]).unwrap();
    assert_eq!(folder.load().0, joined);

    folder.store(&Slices::new(), false, None).unwrap();
    assert_eq!(std::fs::read_dir(&files).unwrap().count(), 0);
}

#[test]
fn a_clock_that_is_set_back_loses_nothing_and_keeps_nothing_for_ever() {
    let (window, earlier) = (Duration::from_hours(1), START - 1_000_000);
    let mut slices = run(window, 500, 1, |_, _| {});
    let (before, mut open) = (history::tally(&slices, KEY).requests(), OpenSlice::after(&slices, START + 500));
    open.seal(&mut slices, window, earlier);
    assert_eq!(history::tally(&slices, KEY).requests(), before);
    open.seal(&mut slices, window, earlier + 3600);
    assert_eq!(slices, []);
}

#[test]
fn a_key_is_as_the_format_says_whatever_the_templates_are_called() {
    let key = |name: &str| RouteName::parse("Default", crate::input::openapi::Side::Production, name).unwrap().key();
    assert_eq!(key("GET a.test/caf%c3%a9/{id}/{rest:path}"), xxh3_64(b"Default production GET a.test /caf%C3%A9/{}/*"));
    assert_eq!(key("GET /$env{A}/{id}"), xxh3_64(b"Default production GET  /$env(A)/{}"));
}

#[tokio::test]
async fn what_finds_no_room_is_dropped_and_counted() {
    let (state, view) = (tempfile::tempdir().unwrap(), Catalog::new(config("[traffic]")).view());
    let live = Live::new(view, state.path(), || Ownership::Nobody);
    // With the ledger held up, the first batch keeps all the room.
    let (stalled, (done, is_done)) = (live.clone(), mpsc::channel::<()>());
    let (started, has_started) = mpsc::channel();
    std::thread::spawn(move || drop((stalled.ledger(), started.send(()), is_done.recv())));
    has_started.recv().unwrap();
    for _ in 0..2 {
        let sender = Sender { id: "a".into(), environment: "".into(), sample: 1 };
        live.receive(sender, vec![Bytes::from(vec![0xFF; QUEUED_BYTES / 3]); 3]).await;
    }
    drop(done);
    drop(live.room.acquire_many(QUEUED_BYTES as u32).await);
    live.close();
    let skipped = live.window(Duration::from_hours(1)).skipped();
    assert_eq!([live.dropped(), skipped.dropped, skipped.unreadable], [3, 3, 3]);
}

/// Plays `seconds` of requests for each key, of which `outcome` says how each ends, if there is one. It gives, for each
/// second, which keys are failing. One key is judged as a route, and several as the addresses of a pool.
fn failing_by_second<const N: usize>(
    seconds: u32,
    each_second: u32,
    mut outcome: impl FnMut(u32, usize) -> Option<Outcome>,
) -> Vec<[bool; N]> {
    let (mut failures, mut cleared) = (FailureCounts::default(), FailureCounts::default());
    let (mut slices, keys) = (Slices::new(), std::array::from_fn::<_, N, _>(|key| key as RouteKey));
    let mut open = OpenSlice::after(&slices, START);
    let play = |now: Moment| {
        if open.is_due(LONG_SPAN, now) {
            open.seal(&mut slices, LONG_SPAN, now);
            while history::join_next(&mut slices, LONG_SPAN, now) {}
        }
        for key in (0..each_second).flat_map(|_| 0..N) {
            let Some(outcome) = outcome(now - START, key) else { continue };
            open.tally(keys[key]).add(&request(outcome, 5.0));
            *failures.entry(keys[key]).or_default() += u64::from(outcome != Outcome::Answered);
        }
        let window = Window::new(&slices, open.to_slice(now + 1), now);
        let tallies = match N {
            1 => vec![window.with_failures(&failures, &mut cleared).remove(&0).map(|it| it.tally).unwrap_or_default()],
            _ => window.latest(&keys).0,
        };
        std::array::from_fn(|key| failing::cause(&tallies[key]).is_some())
    };
    (START..START + seconds).map(play).collect()
}

#[test]
fn an_incident_that_has_cleared_stays_so_even_if_the_requests_stop() {
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..60 {
        let (end, each_second, share) = (100 + rng.u32(..30), rng.u32(3..10), [0.3, 1.0][round % 2]);
        let fault = [Outcome::Failed(Failure::ServerError), Outcome::TimedOut(Fired::Route)][round % 3 / 2];
        let failing = failing_by_second::<2>(500, each_second, |second, _| {
            let has_failed = (end - 30..end).contains(&second) && rng.f64() < share;
            (second < end + 80).then_some(if has_failed { fault } else { Outcome::Answered })
        });
        let (during, after) = failing.split_at(end as usize);
        let well = after.iter().position(|both| *both == [false; 2]).unwrap();
        assert!(during.last() == Some(&[true; 2]) && well <= 40, "round {round}: well after {well} s");
        assert_eq!(after[well..].iter().position(|both| both.contains(&true)), None, "round {round}, from {well} s");
    }
}

#[test]
fn a_route_begins_to_fail_only_with_a_failure() {
    let mut rng = fastrand::Rng::with_seed(3);
    for round in 0..60 {
        let (start, mut failed_at) = (30 + rng.u32(..60), HashSet::default());
        let failing = failing_by_second::<1>(300, rng.u32(1..6), |second, _| {
            let has_failed = (start..start + 12).contains(&second) && rng.bool();
            failed_at.extend(has_failed.then_some(second));
            Some(if has_failed { Outcome::Failed(Failure::ServerError) } else { Outcome::Answered })
        });
        for (second, pair) in (1..).zip(failing.windows(2)) {
            assert!(pair != [[false], [true]] || failed_at.contains(&second), "round {round}, after {second} s");
        }
    }
}

#[test]
fn an_old_incident_of_all_addresses_is_over_though_one_fails_anew() {
    let mut count = 0;
    let failing = failing_by_second::<2>(200, 4, |second, address| match (second, address) {
        (30..60, _) => Some(Outcome::Failed(Failure::Refused)),
        // It hangs, and gets so few requests that the long span counts.
        (90.., 0) => {
            count += 1;
            (count % 30 == 0).then_some(Outcome::TimedOut(Fired::Route))
        }
        _ => Some(Outcome::Answered),
    });
    assert!(failing[130..].iter().all(|both| *both == [true, false]), "{failing:?}");
}

#[test]
fn a_steady_few_failures_are_not_taken_for_mended() {
    let mut rng = fastrand::Rng::with_seed(2);
    let failing = failing_by_second::<1>(900, 10, |_, _| {
        Some(if rng.f64() < 0.05 { Outcome::Failed(Failure::ServerError) } else { Outcome::Answered })
    });
    let well = failing[60..].iter().filter(|failing| **failing == [false]).count();
    assert!(well < 840 / 50, "it was well for {well} s");
}
