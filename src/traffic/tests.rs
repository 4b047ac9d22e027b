//! The statistics, against exact values.

use std::time::Duration;

use fastrand::Rng;

use super::backends::State;
use super::outcome::{Fired, Outcome};
use super::proto::{Member, Pool};
use super::stats::backends::Address;
use super::stats::request::Request;
use super::stats::tally::{Quantile, Tally};
use super::stats::verdict::{self, Goal, Limits, Verdict};
use super::stats::{blame, failing};
use super::{Cause, Failure, Incident};
use crate::base::Timeout;
use crate::input::config::gateway::traffic::SAMPLED_BELOW;

const START: u32 = 1_800_000_000;
const NO_LIMIT: f64 = f64::INFINITY;

/// A quantile function: the milliseconds that a share of the requests stays below.
type Distribution = fn(f64) -> f64;

const DISTRIBUTIONS: [(&str, Distribution); 3] = [
    ("long-tailed", |share| 20.0 / (1.0 - share).powf(0.7)),
    ("two-humped", |share| if share < 0.9 { 5.0 + 20.0 * share } else { 800.0 - 150.0 * (10.0 * (1.0 - share)).ln() }),
    ("quick", |share| 1.0 - 3.0 * (1.0 - share).ln()),
];

pub fn request(outcome: Outcome, millis: f64) -> Request {
    Request::new(outcome, Duration::from_secs_f64(millis / 1000.0))
}

/// Counts requests of these latencies as a proxy with this limit and `sample` would report them.
fn reported(times: &[f64], limit: f64, sample: u32, rng: &mut Rng) -> Tally {
    let mut tally = Tally::default();
    for &millis in times {
        let outcome = if millis > limit { Outcome::TimedOut(Fired::Route) } else { Outcome::Answered };
        let request = request(outcome, millis.min(limit));
        let is_sampled = request.outcome == Outcome::Answered && request.took < SAMPLED_BELOW;
        if !is_sampled || rng.u32(..sample) == 0 {
            tally.add(&Request { sample, is_sampled, ..request });
        }
    }
    tally
}

fn judge(tally: &Tally, limits: Limits, goal: Goal) -> verdict::Judgement {
    verdict::judge(tally, &Incident::default(), limits, goal)
}

fn draw(count: usize, distribution: impl Fn(f64) -> f64, rng: &mut Rng) -> Vec<f64> {
    (0..count).map(|_| distribution(rng.f64())).collect()
}

fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1000.0
}

fn limits(millis: u64) -> Limits {
    Limits { route: Timeout::Millis(millis), cap: Timeout::seconds(60), is_streaming: false }
}

/// A tally of `count` answers of each latency, and of `cut` timeouts at `limit`.
fn counted(answers: &[(u64, f64)], cut: u64, limit: f64) -> Tally {
    let mut tally = Tally::default();
    answers.iter().for_each(|&(count, millis)| (0..count).for_each(|_| tally.add(&request(Outcome::Answered, millis))));
    (0..cut).for_each(|_| tally.add(&request(Outcome::TimedOut(Fired::Route), limit)));
    tally
}

#[test]
fn a_quantile_is_within_two_percent_or_said_to_be_above_the_limit() {
    let (mut rng, mut unknown) = (Rng::with_seed(1), 0);
    for (name, distribution) in DISTRIBUTIONS {
        for (count, sample) in [(1, 1), (77, 1), (20_000, 1), (600_000, 10)] {
            let mut times = draw(count, distribution, &mut rng);
            times.sort_by(f64::total_cmp);
            for limit in [NO_LIMIT, 1000.0] {
                let tally = reported(&times, limit, sample, &mut rng);
                assert!(tally.requests().abs_diff(count as u64) <= count as u64 / 100);
                for per_mille in [500, 990, 999] {
                    let exact = times[(count * per_mille).div_ceil(1000) - 1];
                    let case = format!("{name}, {count} at 1 in {sample}, limit {limit}: {per_mille}‰ is {exact}");
                    // Sampling has an error of its own, which is largest where a thin tail is all below 100 ms.
                    let allowed = if sample > 1 && name == "quick" && per_mille == 999 { 0.05 } else { 0.02 };
                    match tally.quantile(per_mille as u64).unwrap() {
                        Quantile::Known(time) => {
                            let error = (millis(time) / exact - 1.0).abs();
                            assert!(exact <= limit && error < allowed, "{case}, not {time:?}")
                        }
                        Quantile::Above(time) => {
                            assert!(exact > limit && millis(time) == limit, "{case}, not above {time:?}");
                            unknown += 1;
                        }
                    }
                }
            }
        }
    }
    assert!(unknown >= 5);
}

#[test]
fn a_timeout_under_an_earlier_limit_is_no_answer_at_that_time() {
    let tally = counted(&[(900, 50.0), (80, 3000.0)], 20, 1000.0);
    let after = Duration::from_millis;
    let expected = [Quantile::Known(after(50)), Quantile::Above(after(1000)), Quantile::Above(after(2950))];
    assert_eq!([500, 910, 990].map(|per_mille| tally.quantile(per_mille).unwrap()), expected);
    let judgement = judge(&tally, limits(30_000), Goal { cut: 0.01, margin: 1.5 });
    assert_eq!((judgement.verdict, judgement.cuts, judgement.proposal), (Verdict::Keep, 0, None));
}

#[test]
fn the_bound_cuts_more_than_the_share_in_at_most_a_twentieth_of_draws() {
    const DRAWS: usize = 600;
    let (mut rng, goal) = (Rng::with_seed(2), Goal { cut: 0.01, margin: 1.0 });
    for (name, distribution) in DISTRIBUTIONS {
        let truth = distribution(1.0 - goal.cut);
        let cut_off = verdict::round_up(distribution(0.998)).millis().unwrap() as f64;
        let unsampled = [(300, 1, NO_LIMIT), (2000, 1, NO_LIMIT), (2000, 1, cut_off)];
        let sampled = [(400, 10, NO_LIMIT), (1000, 100, NO_LIMIT), (5000, 10, cut_off)];
        for (count, sample, limit) in [unsampled, sampled].concat() {
            let bound = |_| {
                let tally = reported(&draw(count, distribution, &mut rng), limit, sample, &mut rng);
                judge(&tally, limits(60_000), goal).bound.map(millis)
            };
            let mut bounds: Vec<f64> = (0..DRAWS).filter_map(bound).collect();
            bounds.sort_by(f64::total_cmp);
            let wrong = bounds.iter().filter(|bound| **bound < truth).count();
            println!("{name}, {count} at 1 in {sample}, limit {limit}: {} bounds, {wrong} too low", bounds.len());
            // 5% of the draws is 30, and chance adds up to 11. A bound that was seldom given, or huge, would pass too.
            assert!(wrong <= 41 && bounds.len() > DRAWS / 2, "{name}, {count} at 1 in {sample}");
            assert!(bounds[bounds.len() / 2] < (4.0 * truth).max(101.0), "{name}, {count} at 1 in {sample}");
        }
    }
}

#[test]
fn a_limit_that_cuts_just_the_share_is_seldom_told_to_rise() {
    let (mut rng, goal) = (Rng::with_seed(3), Goal { cut: 0.01, margin: 1.5 });
    for sample in [1, 100] {
        let mut raises = |share: f64| {
            let verdict = |_| {
                let times = draw(2000, |drawn| if drawn < share { 2000.0 } else { 10.0 }, &mut rng);
                judge(&reported(&times, 1000.0, sample, &mut rng), limits(1000), goal).verdict
            };
            (0..400).map(verdict).filter(|verdict| *verdict == Verdict::Raise).count()
        };
        assert!(raises(0.01) <= 28 && raises(0.04) >= 390, "at 1 in {sample}");
    }
}

#[test]
fn each_verdict_has_its_condition() {
    let judged = |tally: &Tally, limits: Limits| {
        let judgement = judge(tally, limits, Goal::DEFAULT);
        (judgement.verdict, judgement.suggested().and_then(Timeout::millis))
    };
    let steady = counted(&[(2995, 400.0)], 0, 0.0);
    assert_eq!(judged(&steady, limits(1201)), (Verdict::Lower, Some(600)));
    assert_eq!(judged(&steady, limits(1200)), (Verdict::Keep, None));
    assert_eq!(judged(&steady, limits(400)), (Verdict::Keep, None));
    assert_eq!(judged(&steady, limits(399)), (Verdict::Raise, Some(600)));
    assert_eq!(judged(&steady, Limits { route: Timeout::Off, ..limits(0) }), (Verdict::Lower, Some(600)));
    assert_eq!(judged(&steady, Limits { cap: Timeout::Millis(500), ..limits(300) }), (Verdict::Raise, Some(500)));
    // The cap must not talk a limit that is exempt from it into cutting everything.
    assert_eq!(judged(&steady, Limits { cap: Timeout::Millis(200), ..limits(1000) }), (Verdict::Keep, None));
    assert_eq!(judged(&counted(&[(2994, 400.0)], 0, 0.0), limits(60_000)), (Verdict::TooFew, None));
    assert_eq!(judged(&counted(&[(3000, 2.0)], 0, 0.0), limits(60_000)), (Verdict::Lower, Some(100)));
    assert_eq!(judged(&counted(&[(9985, 50.0)], 15, 1000.0), limits(1000)), (Verdict::Keep, None));
    assert_eq!(judged(&counted(&[(9984, 50.0)], 16, 1000.0), limits(1000)), (Verdict::Raise, None));
    assert_eq!(judged(&counted(&[(9996, 50.0)], 4, 1000.0), limits(1000)), (Verdict::Lower, Some(100)));
    assert_eq!(judged(&counted(&[(20, 50.0)], 5, 1000.0), limits(1000)), (Verdict::Raise, None));
}

#[test]
fn a_proposal_is_rounded_up_by_at_most_a_quarter() {
    let mut rng = Rng::with_seed(4);
    for _ in 0..2000 {
        let time = 70.0 * 500_f64.powf(rng.f64());
        let tally = counted(&[(300, time)], 0, 0.0);
        let proposal = judge(&tally, limits(1), Goal { cut: 0.01, margin: 1.5 }).proposal.unwrap();
        assert!((1.0..=1.25).contains(&(proposal.millis().unwrap() as f64 / (time * 1.5))), "{proposal} for {time}");
    }
}

#[test]
fn the_answers_above_a_round_limit_are_counted_exactly() {
    let mut rng = Rng::with_seed(5);
    let times: Vec<f64> = draw(50_000, DISTRIBUTIONS[0].1, &mut rng).into_iter().map(f64::round).collect();
    let tally = reported(&times, NO_LIMIT, 1, &mut rng);
    let exact = |limit: u64| times.iter().filter(|time| **time > limit as f64).count() as u64;
    for limit in [21, 100, 250, 750, 1000, 1250, 1500, 9900, 1_000_000] {
        assert_eq!(tally.answers_above(Timeout::Millis(limit)), exact(limit), "{limit}");
    }
    assert!(tally.answers_above(Timeout::Millis(333)).abs_diff(exact(333)) <= exact(333) / 50);
}

fn varied(rng: &mut Rng) -> Request {
    use Outcome::{Answered, Failed, StreamCut, TimedOut};
    let failure = enum_map::Enum::from_usize(rng.usize(..=Failure::ServerError as usize));
    let outcomes =
        [Answered, Answered, Failed(failure), Failed(failure), TimedOut(Fired::Route), StreamCut(Fired::Idle)];
    let outcome = rng.choice(outcomes).unwrap();
    let backend = Address::parse(rng.choice(["10.0.0.1:80", "10.0.0.2:80", "[::1]:80", "-"]).unwrap());
    let at = Some(START + (rng.u32(..1 << 20) >> rng.u32(..20)));
    let (sample, is_sampled) = (rng.choice([1, 10]).unwrap(), outcome == Answered);
    let status = rng.choice([200, 401, 429]).unwrap();
    Request { status, at, backend, sample, is_sampled, ..request(outcome, DISTRIBUTIONS[0].1(rng.f64())) }
}

#[test]
fn merging_in_any_order_and_through_the_stored_form_equals_counting_as_one() {
    let mut rng = Rng::with_seed(6);
    for _ in 0..200 {
        let (mut whole, mut parts) = (Tally::default(), vec![Tally::default(); rng.usize(1..6)]);
        for _ in 0..rng.usize(..300) {
            let (request, part) = (varied(&mut rng), rng.usize(..parts.len()));
            whole.add(&request);
            parts[part].add(&request);
        }
        let merged: Tally = parts.iter().map(|part| Tally::from_proto(&part.to_proto()).unwrap()).sum();
        assert_eq!(merged, whole);
    }
}

#[test]
fn a_backend_or_a_burst_is_blamed_only_where_it_stands_out() {
    // For each of 3,000 requests: its backend, its second, and whether it timed out.
    let blamed = |plan: fn(u32) -> (u32, u32, bool)| {
        let mut tally = Tally::default();
        for (backend, second, is_cut) in (0..3000).map(plan) {
            let outcome = if is_cut { Outcome::TimedOut(Fired::Route) } else { Outcome::Answered };
            let backend = Address::parse(&format!("b{backend}"));
            tally.add(&Request { at: Some(START + second), backend, ..request(outcome, 1000.0) });
        }
        (blame::timeout_outlier(&tally).map(|(address, _)| address.to_string()), blame::burst(&tally).is_some())
    };
    assert_eq!(blamed(|n| (n % 3, n, n % 50 == 0)), (None, false));
    assert_eq!(blamed(|n| (n % 3, n, n % 30 == 1)), (Some("b1".into()), false));
    assert_eq!(blamed(|n| (n % 3, n, (1000..1060).contains(&n))), (None, true));
    // The only backend, one that has nearly all the requests, and a burst that has them too.
    assert_eq!(blamed(|n| (0, n, n % 50 == 0)), (None, false));
    assert_eq!(blamed(|n| (u32::from(n % 100 == 1), n, n % 50 == 0)), (None, false));
    assert_eq!(blamed(|n| (0, if n == 1 { 80_000 } else { n / 500 }, n % 50 == 0)), (None, false));
}

#[test]
fn an_hour_of_ordinary_traffic_has_no_failing_route_and_no_sick_address() {
    let mut rng = Rng::with_seed(7);
    for (_minute, per_minute) in (0..60).flat_map(|minute| [2, 10, 30, 80, 200, 600, 3000].map(|rate| (minute, rate))) {
        let mut addresses = vec![Tally::default(); 3];
        for _ in 0..per_minute {
            let (millis, patience) = (DISTRIBUTIONS[rng.usize(..2)].1(rng.f64()), 2000.0 * rng.f64());
            let request = match rng.u32(..10_000) {
                ..2 => request(Outcome::TimedOut(Fired::Route), 5000.0),
                2..12 => request(Outcome::Failed(Failure::ServerError), millis),
                12..312 => request(Outcome::Failed(Failure::Abandoned), patience),
                312..812 => Request { status: 401, ..request(Outcome::Answered, 1.0) },
                _ => request(Outcome::Answered, millis),
            };
            addresses[rng.usize(..3)].add(&request);
        }
        assert_eq!(failing::cause(&addresses.iter().cloned().sum()), None, "at {per_minute} a minute");
        let members = addresses.iter().map(|tally| Member { tally: Some(tally.to_proto()), ..Member::default() });
        let pool = Pool { members: members.collect(), ..Pool::default() }.assess();
        assert!(pool.addresses.iter().all(|address| address.state == State::Healthy), "at {per_minute} a minute");
    }
}

#[test]
fn each_cause_makes_an_incident_from_its_own_share() {
    let cause = |requests: u64, failed: u64, outcome: Outcome, millis: f64| {
        let mut tally = counted(&[(requests - failed, 100.0)], 0, 0.0);
        (0..failed).for_each(|_| tally.add(&request(outcome, millis)));
        failing::cause(&tally)
    };
    let (timeout, left) = (Outcome::TimedOut(Fired::Route), Outcome::Failed(Failure::Deadline));
    assert_eq!([5, 6].map(|failed| cause(1000, failed, timeout, 900.0)), [None, Some(Cause::Timeout)]);
    assert_eq!(
        [21, 22].map(|failed| cause(1000, failed, Outcome::Failed(Failure::Dns), 0.0)),
        [None, Some(Cause::Unreachable)]
    );
    assert_eq!([100, 150].map(|failed| cause(1000, failed, left, 900.0)), [None, Some(Cause::Deadline)]);
    assert_eq!([300, 400].map(|failed| cause(1000, failed, left, 50.0)), [None, Some(Cause::Deadline)]);
    assert_eq!(cause(1000, 999, left, 5.0), None);
    // With sampling, the successes beside a few errors may all be missing.
    let sampled = |errors: u64| {
        let error = Request { sample: 100, ..request(Outcome::Failed(Failure::ServerError), 5.0) };
        let mut tally = Tally::default();
        (0..errors).for_each(|_| tally.add(&error));
        failing::cause(&tally)
    };
    assert_eq!([3, 20].map(sampled), [None, Some(Cause::Backend)]);
}

#[test]
fn the_survivor_of_an_ejection_is_not_blamed_for_its_timeouts() {
    let blamed = |plan: [(u64, u64); 2]| {
        let mut tally = Tally::default();
        for (number, (answers, timeouts)) in plan.into_iter().enumerate() {
            for count in 0..answers + timeouts {
                let outcome = if count < answers { Outcome::Answered } else { Outcome::TimedOut(Fired::Route) };
                tally.add(&Request { backend: Address::parse(&format!("b{number}")), ..request(outcome, 900.0) });
            }
        }
        blame::timeout_outlier(&tally).is_some()
    };
    assert!(!blamed([(300, 100), (300, 5)]) && blamed([(200, 100), (300, 5)]));
}

#[test]
fn timeouts_since_a_limit_was_lowered_are_no_burst() {
    let judged = |earlier_millis: f64| {
        let mut tally = Tally::default();
        for second in 0..3000 {
            let request = match second {
                2900.. if second % 2 == 0 => request(Outcome::TimedOut(Fired::Route), 450.0),
                2900.. => request(Outcome::Answered, 300.0),
                _ => request(Outcome::Answered, earlier_millis),
            };
            tally.add(&Request { at: Some(START + second), ..request });
        }
        judge(&tally, limits(450), Goal::DEFAULT).verdict
    };
    assert_eq!([300.0, 600.0].map(judged), [Verdict::Investigate, Verdict::Raise]);
}

#[test]
fn callers_who_left_after_the_slowest_answer_forbid_a_lower_limit() {
    for (waited, verdict) in [(25.0, Verdict::Lower), (1000.0, Verdict::Keep)] {
        let mut tally = counted(&[(5000, 10.0), (600, 30.0)], 0, 3000.0);
        (0..300).for_each(|_| tally.add(&request(Outcome::Failed(Failure::Deadline), waited)));
        assert_eq!(judge(&tally, limits(3000), Goal::DEFAULT).verdict, verdict, "after {waited} ms");
    }
}
