//! `hourgate suggest`.

use std::io::{self, IsTerminal};

use crate::app::cli::offline::Selection;
use crate::app::cli::traffic_source::{self, TrafficSource};
use crate::app::cli::{Answer, output};
use crate::base::duration;
use crate::report::traffic::suggestions::Suggestions;
use crate::report::traffic::text;
use crate::traffic::Goal;

/// Say what each route's timeout should be, from its traffic; nothing is changed
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hourgate suggest                                      from the running server
  hourgate suggest --from access.log --cut 1%           from a log, where 1% of the requests may be cut
  hourgate suggest --format toml >> conf/config.toml    take the suggestions")]
pub struct Args {
    /// The share of requests that may be lost to a timeout
    #[arg(long, value_name = "PERCENT", default_value = "0.1%", value_parser = traffic_source::read_share)]
    cut: f64,
    /// What the time that those exceed is multiplied by
    #[arg(long, value_name = "FACTOR", default_value_t = Goal::DEFAULT.margin, value_parser = read_margin)]
    margin: f64,
    #[command(flatten)]
    source: TrafficSource,
    #[command(flatten)]
    selection: Selection,
    /// The form of the result; toml gives tables to add to config.toml
    #[arg(long, default_value = "text")]
    format: Format,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Text,
    Json,
    Toml,
}

fn read_margin(text: &str) -> Result<f64, String> {
    let margin = duration::number(text.trim().trim_end_matches('x')).filter(|margin| (1.0..=100.0).contains(margin));
    margin.ok_or_else(|| "write a factor from 1 to 100, such as 1.5".into())
}

pub fn run(args: Args) -> Answer {
    let Some(gathered) = super::gather(&args.source, args.selection)? else { return Ok(false) };
    let suggestions = Suggestions::new(&gathered.summary, Goal { cut: args.cut, margin: args.margin });
    match args.format {
        Format::Text => output::styled(&suggestions.text(io::stdout().is_terminal()))?,
        Format::Json => output::json(&suggestions.json())?,
        Format::Toml => output::plain(suggestions.toml().as_bytes())?,
    }
    if args.format != Format::Text {
        output::remark(&text::notes(&gathered.summary));
    }
    Ok(gathered.is_fine)
}
