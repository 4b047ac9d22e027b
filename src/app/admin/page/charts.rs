//! The geometry of one route's two charts, which the template draws as SVG.

use std::time::Duration;

use crate::base::duration::Timeout;
use crate::report::traffic::words::{self, counted, latency};
use crate::traffic::stats::buckets;
use crate::traffic::stats::tally::Tally;
use crate::traffic::stats::timeline::Moment;

// The plot's place within a drawing of 600 by 190.
const LEFT: f64 = 46.0;
const WIDTH: f64 = 534.0;
const BOTTOM: f64 = 168.0;
const HEIGHT: f64 = 130.0;

const MOST_BINS: f64 = 64.0;
const LABEL_WIDTH: f64 = 40.0;
const COLUMNS: u32 = 60;

#[derive(Default)]
pub struct Chart {
    pub bars: Vec<Bar>,
    pub marks: Vec<Mark>,
    /// Each with its place along the axis.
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
    /// Of the label. Each kind has a row of its own.
    pub y: f64,
    pub label: String,
    pub title: String,
}

impl Mark {
    pub fn anchor(&self) -> &'static str {
        if self.x > LEFT + WIDTH * 0.9 {
            "end"
        } else if self.x < LEFT + WIDTH * 0.05 {
            "start"
        } else {
            "middle"
        }
    }
}

/// `from` and `to` are shares of the plot's width, and `height` is one of its height.
fn bar(class: &'static str, [from, to]: [f64; 2], height: f64, title: String) -> Bar {
    let height = (height * HEIGHT).max(2.0);
    Bar {
        class,
        x: LEFT + from * WIDTH + 0.5,
        y: BOTTOM - height,
        width: ((to - from) * WIDTH - 1.0).max(1.0),
        height,
        title,
    }
}

/// Both scales are logarithmic, or the tail that decides a timeout would not show.
pub fn histogram(tally: &Tally, limit: Timeout, proposal: Option<Timeout>) -> Option<Chart> {
    let log = |time: Duration| time.as_secs_f64().max(1e-5).log10();
    let counted_times = [&tally.answers, &tally.cut].into_iter().filter_map(|counts| counts.range());
    let counted_times: Vec<f64> =
        counted_times.flat_map(|(first, last)| [first, last]).map(|bucket| log(buckets::upper_end(bucket))).collect();
    let marked = [Some(limit), proposal].into_iter().flatten().filter_map(Timeout::duration).map(log);
    let all = counted_times.first().map(|_| counted_times.iter().copied().chain(marked))?;
    let (least, most) = all.fold((f64::MAX, f64::MIN), |(least, most), time| (least.min(time), most.max(time)));
    // A bin ends at the limit, so that none has answers from both sides of it.
    let (origin, step) = (limit.duration().map_or(0.0, log), ((most - least) / MOST_BINS).max(0.04));
    let bin_of = |time: f64| ((time - origin) / step - 1e-6).ceil() as i64;
    let (first, last) = (bin_of(least) - 2, bin_of(most) + 3);
    let share = |time: f64| ((time - origin) / step - first as f64) / (last - first) as f64;
    let time_of = |bin: i64| origin + bin as f64 * step;

    let mut bins = vec![[0_u64; 2]; (last - first + 1) as usize];
    for (kind, counts) in [&tally.answers, &tally.cut].into_iter().enumerate() {
        for (bucket, count) in counts.iter() {
            bins[(bin_of(log(buckets::upper_end(bucket))) - first) as usize + kind][kind] += count;
        }
    }
    let top = (bins.iter().map(|[answers, cut]| answers + cut).max()? as f64).log10() + 0.5;
    let height = |count: u64| ((count as f64).log10() + 0.3) / top;
    let mut chart = Chart::default();
    for (bin, [answers, cut]) in (first..).zip(bins) {
        let (ends, span) = ([bin - 1, bin].map(time_of), [bin - 1, bin].map(|bin| share(time_of(bin))));
        let [from, to] = ends.map(|time| latency(Duration::from_secs_f64(10_f64.powf(time))));
        let class = if limit.is_on() && bin > 0 { "late" } else { "answers" };
        chart.bars.extend((cut > 0).then(|| {
            bar(
                "cut",
                span,
                height(cut + answers),
                format!("{} timed out, and needed over {from}", counted(cut, "request")),
            )
        }));
        chart.bars.extend(
            (answers > 0).then(|| {
                bar(class, span, height(answers), format!("{} from {from} to {to}", counted(answers, "answer")))
            }),
        );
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
        chart.marks.push(Mark {
            class,
            x: LEFT + share(log(time)) * WIDTH,
            y,
            label: format!("{class} {value}"),
            title: String::new(),
        });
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

/// `edits` are those of the route, each with what was saved.
pub fn timeouts(tally: &Tally, edits: &[(Moment, &str)], now: Moment) -> Option<Chart> {
    // Each is four steps of the axis.
    const SPANS: [u32; 12] = [60, 240, 480, 1200, 3600, 14_400, 28_800, 86_400, 345_600, 691_200, 1_382_400, 2_764_800];
    let age = now.saturating_sub(tally.seen?[0]);
    let span = SPANS.into_iter().find(|span| *span + span / 6 >= age).unwrap_or(SPANS[11]);
    let share = |at: Moment| 1.0 - f64::from(now.saturating_sub(at).min(span)) / f64::from(span);
    // A column narrower than the timeline's cells would leave gaps that mean nothing.
    let widest_cell = tally.timeouts_over_time.cells().map(|([start, end], _)| end - start + 1).max().unwrap_or(1);
    let count = COLUMNS.min(span / widest_cell).max(1);
    let mut columns = vec![0; count as usize];
    for ([start, end], timeouts) in tally.timeouts_over_time.cells() {
        columns[((share(start.midpoint(end)) * f64::from(count)) as usize).min(count as usize - 1)] += timeouts;
    }
    let most = columns.iter().copied().max()?.max(1);
    let column = |(place, timeouts): (u32, u64)| {
        let ends = [place, place + 1].map(|end| f64::from(end) / f64::from(count));
        let stretch = ends.map(|end| now.saturating_sub(((1.0 - end) * f64::from(span)) as u32));
        bar(
            "cut",
            ends,
            timeouts as f64 / most as f64,
            format!("{} {}", counted(timeouts, "timeout"), words::stretch(stretch)),
        )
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
