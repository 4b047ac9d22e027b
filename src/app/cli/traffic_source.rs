//! Where the commands get traffic from: files, or running servers.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::ops::RangeFrom;
use std::path::{Path, PathBuf};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::app::cli::remote::admin_client::Replicas;
use crate::app::cli::{Failure, output};
use crate::base::{duration, printable};
use crate::catalog::View;
use crate::report::traffic::words;
use crate::traffic::logs::{FORMATS, Progress};
use crate::traffic::{Fields, Moment, Router, Summary, logs};

const STDIN: &str = "-";

#[derive(clap::Args)]
pub struct TrafficSource {
    /// An access log or a saved summary, which may be gzipped; - for stdin; repeat it for more
    #[arg(long, value_name = "FILE")]
    from: Vec<PathBuf>,
    /// For other JSON lines, the keys: method=KEY,path=KEY,status=KEY,millis=KEY (or seconds=KEY)
    #[arg(long, value_name = "KEYS", value_parser = Fields::parse, requires = "from")]
    fields: Option<Fields>,
    /// Only the last part of the traffic, such as 15m or 7d [default: all]
    #[arg(long, value_name = "DURATION", value_parser = read_window)]
    pub window: Option<Duration>,
    #[command(flatten)]
    pub replicas: Replicas,
}

// For a command that uses traffic only if it is asked to.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").args(["from", "live"]))]
#[command(mut_arg("window", |arg| arg.requires("source")))]
pub struct OptionalTraffic {
    /// Use the running server's traffic
    #[arg(long)]
    live: bool,
    #[command(flatten)]
    source: TrafficSource,
}

fn read_window(text: &str) -> Result<Duration, String> {
    duration::window(text).ok_or_else(|| "write a duration from 1s to 30d, such as 15m".into())
}

/// Reads a percentage such as `0.1%`, or a bare number as a share of 1.
pub fn read_share(text: &str) -> Result<f64, String> {
    let (number, scale) = text.trim().strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let share =
        duration::number(number.trim()).map(|number| number / scale).filter(|share| (1e-7..=0.5).contains(share));
    share.ok_or_else(|| "write a percentage from 0.00001% to 50%, such as 0.1%".into())
}

impl OptionalTraffic {
    pub fn wanted(&self) -> Option<&TrafficSource> {
        (self.live || !self.source.is_live()).then_some(&self.source)
    }
}

impl TrafficSource {
    pub fn is_live(&self) -> bool {
        self.from.is_empty()
    }

    /// Counts the same traffic by the routes of each of `views`, in the environment `only` or in all.
    pub fn read<const N: usize>(&self, views: [&View; N], only: Option<&str>) -> Result<[Summary; N], Failure> {
        let mut routers = Vec::new();
        let environment_counts = views.map(|view| {
            let wanted = view.config.environments.iter().filter(|each| only.is_none_or(|only| *each.name == *only));
            routers.extend(wanted.clone().map(|environment| Router::new(view, environment)));
            wanted.count()
        });
        if self.is_live() {
            let live = self.replicas.summary(self.window, None)?;
            for router in &mut routers {
                router.add_summary(&live);
            }
        } else {
            self.read_files(&mut routers)?;
        }
        let mut summaries = routers.into_iter().map(Router::finish);
        Ok(environment_counts.map(|count| {
            let mut all: Vec<Summary> = summaries.by_ref().take(count).collect();
            let routes = all.iter_mut().flat_map(|summary| std::mem::take(&mut summary.routes)).collect();
            // Each environment has read the same lines.
            Summary { routes, ..all.into_iter().min_by_key(|summary| summary.skipped.unmatched).unwrap_or_default() }
        }))
    }

    fn read_files(&self, routers: &mut [Router<'_>]) -> Result<(), Failure> {
        let window = self.window.map(|length| self.last_part(length)).transpose()?;
        let mut seen = HashSet::new();
        // Counting a file twice would double the confidence.
        for path in self.from.iter().filter(|path| seen.insert(path.canonicalize().unwrap_or_else(|_| path.into()))) {
            let (progress, name) = (self.read_file(path, window.as_ref(), routers)?, name_of(path));
            if let Some(damage) = &progress.damage {
                output::remark(&format!("{name} is damaged or cut short ({damage}), so only its first part counts.\n"));
            }
            if progress.requests == 0 && !progress.is_summary {
                let problem = if progress.lacks_request_time {
                    "has no times: add $request_time at the end of nginx's log_format"
                } else if progress.is_json_array {
                    "is a JSON array: give each request a line of its own, with `jq -c '.[]'`"
                } else if progress.unreadable == 0 {
                    "is empty"
                } else {
                    "has no line that is a request"
                };
                return Err(Failure(format!("{name} {problem}. The formats are {FORMATS}")));
            }
            if !progress.is_summary && routers.windows(2).any(|pair| pair[0].environment() != pair[1].environment()) {
                output::remark(&format!("{name} is taken for the traffic of each environment; --env names one.\n"));
            }
            if let Some(first) = progress.first_unreadable {
                let count = words::counted(progress.unreadable, "line");
                output::remark(&format!("{name}: skipped {count} with no request, the first at line {first}.\n"));
            }
        }
        Ok(())
    }

    /// The window of `length` that ends at the last request. Finding that request takes an extra pass over the logs.
    fn last_part(&self, length: Duration) -> Result<RangeFrom<Moment>, Failure> {
        let mut latest = None;
        for path in &self.from {
            if path == Path::new(STDIN) || path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
                return Err(Failure("--window reads a log twice, so it needs a file and not a pipe".into()));
            }
            latest = latest.max(self.read_file(path, Some(&(0..)), &mut [])?.latest);
        }
        let latest = latest.ok_or_else(|| {
            Failure("--window needs a log with times; for JSON lines, add time=KEY to --fields".into())
        })?;
        Ok(latest.saturating_sub(length.as_secs() as Moment - 1)..)
    }

    fn read_file(
        &self,
        path: &Path,
        window: Option<&RangeFrom<Moment>>,
        routers: &mut [Router<'_>],
    ) -> Result<Progress, Failure> {
        let fields = self.fields.clone().unwrap_or_default();
        let mut read = || {
            let (input, size) = open(path)?;
            logs::read(progress_bar(path, size).wrap_read(input), &fields, window, routers)
        };
        read().map_err(|problem| Failure(format!("{} {problem}", name_of(path))))
    }
}

/// Returns the input and its size in bytes, which is 0 if that is unknown.
fn open(path: &Path) -> io::Result<(Box<dyn Read>, u64)> {
    if path == Path::new(STDIN) {
        return Ok((Box::new(io::stdin()), 0));
    }
    Ok((Box::new(File::open(path)?), path.metadata()?.len()))
}

fn name_of(path: &Path) -> String {
    if path == Path::new(STDIN) { "stdin".into() } else { printable(&path.to_string_lossy()) }
}

/// The bar shows only on a terminal, and clears itself at the end.
fn progress_bar(path: &Path, size: u64) -> ProgressBar {
    let (bar, template) = match size {
        _ if !io::stderr().is_terminal() => return ProgressBar::hidden(),
        0 => (ProgressBar::no_length(), "reading {msg}: {bytes}"),
        _ => (ProgressBar::new(size), "reading {msg}: {percent}% of {total_bytes}, {eta} left"),
    };
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    bar.with_style(style).with_message(name_of(path)).with_finish(ProgressFinish::AndClear)
}
