//! The geometry of one route's two charts, which the template draws as SVG.

use std::ops::Range;
use std::time::Duration;

use crate::base::Timeout;
use crate::report::traffic::words::{self, counted, latency};
use crate::traffic::{Moment, Period, Tally, stats::buckets};

// The plot's place within a drawing of 600 by 190.
const LEFT: f64 = 46.0;
const WIDTH: f64 = 534.0;
const BOTTOM: f64 = 168.0;
const HEIGHT: f64 = 130.0;

const MAX_BINS: f64 = 64.0;
const LABEL_WIDTH: f64 = 40.0;
const COLUMNS: u32 = 60;

#[derive(Default)]
pub struct Chart {
    pub bars: Vec<Bar>,
    pub marks: Vec<Mark>,
    /// Each label comes with its coordinate along the axis.
    pub x_labels: Vec<(f64, String)>,
    pub y_labels: Vec<(f64, String)>,
}

pub struct Bar {
    pub class: &'static str,
    pub x: f64,
    pub y: f64,
    pub width: f64,
    pub height: f64,
    pub title: String,
}

/// An upright line with a label.
pub struct Mark {
    pub class: &'static str,
    pub x: f64,
    /// The height of the label. Each kind of mark has its own.
    pub y: f64,
    pub label: String,
    pub title: String,
}

impl Mark {
    pub fn anchor(&self) -> &'static str {
        match (self.x - LEFT) / WIDTH {
            ..0.05 => "start",
            ..=0.9 => "middle",
            _ => "end",
        }
    }
}

/// `span` is in shares of the plot's width, and `height` is a share of the plot's height.
fn bar(class: &'static str, span: Range<f64>, height: f64, title: String) -> Bar {
    let (width, height) = (((span.end - span.start) * WIDTH - 1.0).max(1.0), (height * HEIGHT).max(2.0));
    Bar { class, x: LEFT + span.start * WIDTH + 0.5, y: BOTTOM - height, width, height, title }
}

/// Both scales are logarithmic, or the tail that decides a timeout would not show.
pub fn histogram(tally: &Tally, limit: Timeout, proposal: Option<Timeout>) -> Option<Chart> {
    let log = |time: Duration| time.as_secs_f64().max(1e-5).log10();
    let unknown = tally.unknown_times();
    let ranges = [&tally.answers, &unknown].into_iter().filter_map(|counts| counts.range());
    let (lowest, highest) = ranges.reduce(|(a, b), (first, last)| (a.min(first), b.max(last)))?;
    let marked = [Some(limit), proposal].into_iter().flatten().filter_map(Timeout::duration);
    let all = [lowest, highest].map(buckets::upper_end).into_iter().chain(marked).map(log);
    let (least, most) = all.fold((f64::MAX, f64::MIN), |(least, most), time| (least.min(time), most.max(time)));
    // A bin ends at the limit, so that none has answers from both sides of it.
    let (origin, step) = (limit.duration().map_or(0.0, log), ((most - least) / MAX_BINS).max(0.04));
    let bin_of = |time: f64| ((time - origin) / step - 1e-6).ceil() as i64;
    let (first, last) = (bin_of(least) - 2, bin_of(most) + 3);
    let share = |time: f64| ((time - origin) / step - first as f64) / (last - first) as f64;
    let time_of = |bin: i64| origin + bin as f64 * step;

    // Each bin has its answers and its timeouts. A timeout needed more than its bucket, so it goes in the next bin.
    let mut bins = vec![(0_u64, 0_u64); (last - first + 1) as usize];
    let index = |bucket: u32| (bin_of(log(buckets::upper_end(bucket))) - first) as usize;
    tally.answers.iter().for_each(|(bucket, count)| bins[index(bucket)].0 += count);
    unknown.iter().for_each(|(bucket, count)| bins[index(bucket) + 1].1 += count);
    let top = (bins.iter().map(|(answers, cut)| answers + cut).max()? as f64).log10() + 0.5;
    let height = |count: u64| ((count as f64).log10() + 0.3) / top;
    let mut chart = Chart::default();
    for (bin, (answers, cut)) in (first..).zip(bins) {
        let span = share(time_of(bin - 1))..share(time_of(bin));
        let [from, to] = [bin - 1, bin].map(|bin| latency(Duration::from_secs_f64(10_f64.powf(time_of(bin)))));
        if cut > 0 {
            let title = format!("{} timed out or lost the caller, and needed over {from}", counted(cut, "request"));
            chart.bars.push(bar("cut", span.clone(), height(cut + answers), title));
        }
        if answers > 0 {
            let class = if limit.is_on() && bin > 0 { "late" } else { "answers" };
            let title = format!("{} from {from} to {to}", counted(answers, "answer"));
            chart.bars.push(bar(class, span, height(answers), title));
        }
    }
    let digits: &[u64] = if most - least > 3.0 { &[1] } else { &[1, 3] };
    let ticks =
        (1..13).flat_map(|zeros| digits.iter().map(move |digit| Duration::from_micros(digit * 10_u64.pow(zeros))));
    let ticks = ticks.filter(|tick| (0.0..=1.0).contains(&share(log(*tick))));
    chart.x_labels = ticks.map(|tick| (LEFT + share(log(tick)) * WIDTH, latency(tick))).collect();
    let levels =
        (0..15).step_by(1 + top as usize / 6).map(|zeros| 10_u64.pow(zeros)).take_while(|count| height(*count) <= 1.0);
    chart.y_labels = levels.map(|count| (BOTTOM - height(count) * HEIGHT, short(count))).collect();
    for (class, y, value) in [("limit", 12.0, Some(limit)), ("proposal", 27.0, proposal)] {
        let Some((value, time)) = value.and_then(|value| Some((value, value.duration()?))) else { continue };
        let (x, label) = (LEFT + share(log(time)) * WIDTH, format!("{class} {value}"));
        chart.marks.push(Mark { class, x, y, label, title: String::new() });
    }
    Some(chart)
}

fn short(count: u64) -> String {
    match count {
        1_000_000.. => format!("{}M", count / 1_000_000),
        10_000.. => format!("{}k", count / 1000),
        _ => words::number(count),
    }
}

fn ago(seconds: u32) -> String {
    match seconds {
        0 => "now".into(),
        86_400.. => format!("{}d ago", seconds / 86_400),
        3600.. => format!("{}h ago", seconds / 3600),
        60.. => format!("{}m ago", seconds / 60),
        _ => format!("{seconds}s ago"),
    }
}

/// `edits` has the time of each reload that changed the route, and the files that were saved.
pub fn timeouts(tally: &Tally, edits: &[(Moment, &str)], now: Moment) -> Option<Chart> {
    // The axis has four steps, and each of these spans divides into four round durations.
    const SPANS: [u32; 12] = [60, 240, 480, 1200, 3600, 14_400, 28_800, 86_400, 345_600, 691_200, 1_382_400, 2_764_800];
    let age = now.saturating_sub(tally.period?.first);
    let span = SPANS.into_iter().find(|span| *span + span / 6 >= age).unwrap_or(SPANS[11]);
    let share = |at: Moment| 1.0 - f64::from(now.saturating_sub(at).min(span)) / f64::from(span);
    // A column narrower than the timeline's cells would leave gaps that mean nothing.
    let widest_cell = tally.timeouts_over_time.cells().map(|(cell, _)| cell.last - cell.first + 1).max().unwrap_or(1);
    let count = COLUMNS.min(span / widest_cell).max(1);
    let mut columns = vec![0; count as usize];
    for (Period { first, last }, timeouts) in tally.timeouts_over_time.cells() {
        columns[((share(first.midpoint(last)) * f64::from(count)) as usize).min(count as usize - 1)] += timeouts;
    }
    let most = columns.iter().copied().max()?.max(1);
    let column = |(place, timeouts): (u32, u64)| {
        let [start, end] = [place, place + 1].map(|edge| f64::from(edge) / f64::from(count));
        let [first, last] = [start, end].map(|edge| now.saturating_sub(((1.0 - edge) * f64::from(span)) as u32));
        let title = format!("{} {}", counted(timeouts, "timeout"), words::period(Period { first, last }));
        bar("cut", start..end, timeouts as f64 / most as f64, title)
    };
    let mark = |(at, subject): &(Moment, &str)| Mark {
        class: "edit",
        x: LEFT + share(*at) * WIDTH,
        y: 27.0,
        label: "edit".into(),
        title: format!("{subject}, at {}", words::moment(*at)),
    };
    let mut marks: Vec<Mark> = edits.iter().filter(|(at, _)| now.saturating_sub(*at) <= span).map(mark).collect();
    let mut labelled = f64::MAX;
    for mark in &mut marks {
        if (labelled - mark.x).abs() < LABEL_WIDTH { mark.label.clear() } else { labelled = mark.x }
    }
    Some(Chart {
        bars: (0..).zip(columns).filter(|(_, timeouts)| *timeouts > 0).map(column).collect(),
        marks,
        x_labels: (0..=4).map(|step| (LEFT + WIDTH * f64::from(step) / 4.0, ago(span / 4 * (4 - step)))).collect(),
        y_labels: vec![(BOTTOM, "0".into()), (BOTTOM - HEIGHT, short(most))],
    })
}
