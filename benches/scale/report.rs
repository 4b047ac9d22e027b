//! Medians, and the lines of the result.

use std::time::Instant;

pub fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    let mut samples: Vec<f64> = samples.into_iter().collect();
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// Measures each subject in turn, round after round, so that a noisy moment hits them all alike.
pub fn interleaved(subjects: usize, rounds: usize, mut measure: impl FnMut(usize) -> f64) -> Vec<f64> {
    let rounds: Vec<Vec<f64>> = (0..rounds).map(|_| (0..subjects).map(&mut measure).collect()).collect();
    (0..subjects).map(|subject| median(rounds.iter().map(|round| round[subject]))).collect()
}

pub fn millis(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_secs_f64() * 1000.0
}

pub fn heading(text: &str) {
    println!("\n{text}");
}

pub fn figure(name: &str, value: f64, unit: &str) {
    let decimals = if value.abs() < 2.0 { 3 } else { 2 };
    println!("  {name:<62} {value:>10.decimals$} {unit}");
}

fn target(name: &str, value: f64, unit: &str, bound: &str, is_met: bool) {
    figure(name, value, &format!("{unit:<5} {} ({bound})", if is_met { "met" } else { "MISSED" }));
}

pub fn at_most(name: &str, value: f64, unit: &str, most: f64) {
    target(name, value, unit, &format!("at most {most}"), value <= most);
}

pub fn at_least(name: &str, value: f64, unit: &str, least: f64) {
    target(name, value, unit, &format!("at least {least}"), value >= least);
}
