//! One backend's latency against its requests in flight, which tells overload from a backend that is just slow.
//!
//! No report says how many requests were in flight. But the time that requests spent within a short period, divided
//! by its length, is their mean number.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::traffic::proto::Overload;

const CELL: Duration = Duration::from_millis(250);
/// One minute.
const KEPT_CELLS: usize = 240;
/// What is known of earlier times counts half as much after each hour.
const CELLS_PER_HALVING: u64 = 14_400;
/// The time at some number in flight is known from this many requests.
const FEWEST_REQUESTS: f32 = 10.0;
/// Against its best time, a backend is still quick up to the first factor and margin, and slow from the second.
const QUICK: (f32, f32) = (2.0, 0.005);
const SLOW: (f32, f32) = (3.0, 0.05);

/// Demand has risen if requests come this much faster, or if one cell has this many standard deviations more.
const MORE_DEMAND: f32 = 1.25;
const SURGE_DEVIATIONS: f32 = 5.0;
/// A backend has kept up with a rate if it was quick for this many cells. The first few of a flood are quick too.
const SUSTAINED_CELLS: f32 = 40.0;
/// A slowdown is over after this many cells with quicker requests.
const RECOVERY_CELLS: f32 = 20.0;
/// A backend's highest rate of answers is that of this many cells in a row.
const PEAK_CELLS: usize = 8;

/// The times of some requests. Their harmonic mean is high only if hardly any of them was quick, so one slow operation
/// or one slow address does not pass for overload.
#[derive(Clone, Copy, Default)]
struct Times {
    count: f32,
    sum_of_inverses: f32,
    sum_of_squared_inverses: f32,
    /// The cells that they began in.
    cells: f32,
}

/// A short period.
#[derive(Clone, Copy, Default)]
struct Cell {
    busy_seconds: f32,
    /// The requests that the backend answered in it.
    answers: f32,
    /// Of the requests that began in it.
    times: Times,
}

#[derive(Default)]
pub struct Load {
    /// The number of the first of `cells`, counted from 1970.
    first: u64,
    cells: VecDeque<Cell>,
    /// The times from before those, by the number in flight.
    earlier: BTreeMap<u32, Times>,
}

/// The backend as a whole has slowed down under more requests in flight.
pub struct Slowdown {
    pub overload: Overload,
    /// When it began, as a time since 1970.
    pub since: Duration,
    /// An address that takes this long is slow too.
    pub slow: Duration,
}

impl Times {
    fn add(&mut self, other: Times) {
        self.count += other.count;
        self.sum_of_inverses += other.sum_of_inverses;
        self.sum_of_squared_inverses += other.sum_of_squared_inverses;
        self.cells += other.cells;
    }

    fn halve(&mut self) {
        self.count /= 2.0;
        self.sum_of_inverses /= 2.0;
        self.sum_of_squared_inverses /= 2.0;
        self.cells /= 2.0;
    }

    /// How many requests the mean rests on: the effective sample size. One quick answer among slow ones gives about 1.
    fn effective_count(self) -> f32 {
        self.sum_of_inverses.powi(2) / self.sum_of_squared_inverses
    }

    /// The requests that begin in a cell.
    fn rate(self) -> f32 {
        self.count / self.cells
    }

    fn harmonic_mean(self) -> f32 {
        self.count / self.sum_of_inverses
    }

    fn usual_seconds(self) -> Option<f32> {
        (self.count >= FEWEST_REQUESTS).then(|| self.harmonic_mean())
    }
}

impl Cell {
    /// Above 16, it is rounded down to four binary digits, so that the numbers are few.
    fn in_flight(&self) -> u32 {
        let exact = ((self.busy_seconds / CELL.as_secs_f32()).round() as u32).max(1);
        let dropped = exact.ilog2().saturating_sub(3);
        exact >> dropped << dropped
    }
}

fn sum<'a>(cells: impl Iterator<Item = (u64, &'a Cell)>) -> Times {
    let mut times = Times::default();
    cells.for_each(|(_, cell)| times.add(cell.times));
    times
}

fn number_of(time: Duration) -> u64 {
    time.as_millis() as u64 / CELL.as_millis() as u64
}

impl Load {
    /// Adds `weight` requests that ended at `end`, a time since 1970. Without `has_time`, they only add to the load.
    pub fn add(&mut self, end: Duration, took: Duration, weight: f32, has_time: bool) {
        let start = end.saturating_sub(took);
        self.extend_to(number_of(end));
        for number in number_of(start).max(self.first)..=number_of(end) {
            let from = Duration::from_millis(number * CELL.as_millis() as u64);
            let cell = &mut self.cells[(number - self.first) as usize];
            cell.busy_seconds += weight * end.min(from + CELL).saturating_sub(start.max(from)).as_secs_f32();
            if has_time && start >= from {
                let inverse = 1.0 / took.as_secs_f32().max(0.001);
                cell.times.count += weight;
                cell.times.sum_of_inverses += weight * inverse;
                cell.times.sum_of_squared_inverses += weight * inverse * inverse;
                cell.times.cells = 1.0;
            }
        }
    }

    /// Counts requests that were answered at `end`, after they have been added.
    pub fn count_answers(&mut self, end: Duration, weight: f32) {
        if let Some(cell) = number_of(end).checked_sub(self.first).and_then(|at| self.cells.get_mut(at as usize)) {
            cell.answers += weight;
        }
    }

    fn most_answers_a_second(&self) -> f32 {
        let answers: Vec<f32> = self.cells.iter().map(|cell| cell.answers).collect();
        let most = answers.windows(PEAK_CELLS).map(|cells| cells.iter().sum()).fold(0.0, f32::max);
        most / (PEAK_CELLS as f32 * CELL.as_secs_f32())
    }

    /// Makes room for the cell `last`, and folds the cells that are then too old.
    fn extend_to(&mut self, last: u64) {
        let first = (last + 1).saturating_sub(KEPT_CELLS as u64);
        if first > self.first {
            let old = self.cells.len().min((first - self.first) as usize);
            for cell in self.cells.drain(..old).filter(|cell| cell.times.count > 0.0) {
                self.earlier.entry(cell.in_flight()).or_default().add(cell.times);
            }
            if first / CELLS_PER_HALVING > self.first / CELLS_PER_HALVING {
                self.earlier.values_mut().for_each(Times::halve);
            }
            self.first = first;
        }
        self.cells.resize(KEPT_CELLS, Cell::default());
    }

    /// Looks at the last minute that had requests.
    pub fn slowdown(&self) -> Option<Slowdown> {
        let busy = || (self.first..).zip(&self.cells).filter(|(_, cell)| cell.times.count > 0.0);
        let mut curve = self.earlier.clone();
        busy().for_each(|(_, cell)| curve.entry(cell.in_flight()).or_default().add(cell.times));
        curve.retain(|_, times| times.effective_count() >= FEWEST_REQUESTS);
        let known = || curve.iter().filter_map(|(in_flight, times)| Some((*in_flight, times.usual_seconds()?)));
        let best = known().map(|(_, seconds)| seconds).reduce(f32::min)?;
        let [quick, slow] = [QUICK, SLOW].map(|(factor, margin)| (best * factor).max(best + margin));
        let (quick_in_flight, quick_seconds) = known().rfind(|(_, seconds)| *seconds <= quick)?;

        let risen = (quick_in_flight + 2).max(quick_in_flight.saturating_add(quick_in_flight / 2));
        let loaded = || busy().filter(|(_, cell)| cell.in_flight() >= risen);
        let times = sum(loaded());
        let seconds = times.usual_seconds().filter(|seconds| *seconds >= slow)?;
        let last = loaded().filter(|(_, cell)| cell.times.harmonic_mean() >= slow).last()?.0;
        let since = sum(busy().filter(|(number, _)| *number > last));
        // If it has stayed slow while few were in flight again, their number was not the cause.
        if since.usual_seconds().is_some_and(|seconds| seconds >= slow) {
            return None;
        }
        let mut kept_up = Times::default();
        for (_, times) in curve.range(..=quick_in_flight).rev() {
            kept_up.add(*times);
            if kept_up.cells >= SUSTAINED_CELLS {
                break;
            }
        }
        // Callers who wait for their answers come faster only at first, as their number rises.
        let quick_rate = kept_up.rate();
        let has_demand_risen = times.rate() >= MORE_DEMAND * quick_rate
            || loaded().any(|(_, cell)| cell.times.count >= quick_rate + SURGE_DEVIATIONS * quick_rate.sqrt());
        let busiest = loaded().map(|(_, cell)| cell.busy_seconds).fold(0.0, f32::max);
        let micros = |seconds: f32| (seconds * 1e6) as u64;
        Some(Slowdown {
            overload: Overload {
                in_flight: (busiest / CELL.as_secs_f32()).round() as u32,
                quick_in_flight,
                micros: micros(seconds),
                quick_micros: micros(quick_seconds),
                has_demand_risen,
                is_over: since.cells >= RECOVERY_CELLS,
                // This is Little's law. A sudden flood shows nothing between the light load and the queue.
                capacity: (self.most_answers_a_second() * best).round() as u32,
                ..Overload::default()
            },
            since: Duration::from_millis(loaded().next()?.0 * CELL.as_millis() as u64),
            slow: Duration::from_secs_f32(slow),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `quick` answers of 2 ms, and then 40 requests at once that take 3 s, which begin `offset` ms into the same cell.
    fn after_a_surge(quick: u32, offset: u64) -> Option<Slowdown> {
        let (mut load, start) = (Load::default(), Duration::from_secs(1_800_000_000));
        let mut add = |begins: u64, millis: u64| {
            load.add(start + Duration::from_millis(begins + millis), Duration::from_millis(millis), 1.0, true);
        };
        (0..quick).for_each(|_| add(0, 2));
        (0..40).for_each(|number| add(offset + number, 3000));
        load.slowdown()
    }

    #[test]
    fn a_few_quick_answers_among_slow_ones_do_not_show_a_quick_backend() {
        for offset in 0..250 {
            assert!([1, 5].iter().all(|quick| after_a_surge(*quick, offset).is_none()), "{offset}");
        }
        assert!(after_a_surge(20, 230).is_some());
    }

    /// Four workers get requests at random. Each phase has its seconds, its requests a second, and a request's work.
    fn after_phases(seed: u64, phases: &[(f64, f64, f64)]) -> Option<Overload> {
        let (mut rng, mut now) = (fastrand::Rng::with_seed(seed), 1_800_000_000.0);
        let (mut free_at, mut requests) = ([now; 4], Vec::new());
        for (seconds, rate, work) in phases {
            let end = now + seconds;
            while now < end {
                now -= (1.0 - rng.f64()).ln() / rate;
                free_at.sort_by(f64::total_cmp);
                free_at[0] = free_at[0].max(now) + work * (0.7 + 0.6 * rng.f64());
                // A caller waits for 5 s.
                let took = (free_at[0] - now).min(5.0);
                requests.push([now + took, took].map(Duration::from_secs_f64));
            }
        }
        requests.sort();
        let mut load = Load::default();
        for [end, took] in requests.into_iter().filter(|[end, _]| end.as_secs_f64() < now) {
            load.add(end, took, 1.0, true);
            load.count_answers(end, f32::from(took.as_secs() < 5));
        }
        Some(load.slowdown()?.overload)
    }

    #[test]
    fn more_requests_are_told_from_slower_work_and_from_an_end() {
        let (light, busy) = ((80.0, 8.0, 0.04), (80.0, 50.0, 0.04));
        let (flood, slower) = ((25.0, 140.0, 0.04), (25.0, 50.0, 0.2));
        for seed in 0..40 {
            let seen = |phases: &[_]| after_phases(seed, phases).map(|it| (it.has_demand_risen, it.is_over));
            assert_eq!(seen(&[light, flood]), Some((true, false)), "seed {seed}");
            assert_eq!(seen(&[busy, flood]), Some((true, false)), "seed {seed}");
            assert_eq!(seen(&[light, flood, (35.0, 8.0, 0.04)]), Some((true, true)), "seed {seed}");
            assert_eq!(seen(&[light, busy, slower]), Some((false, false)), "seed {seed}");
            assert_eq!(seen(&[light, busy]), None, "seed {seed}");
            let most = after_phases(seed, &[light, flood]).unwrap().max_requests();
            assert!((4..=10).contains(&most), "seed {seed}: {most} for four workers");
        }
    }
}
