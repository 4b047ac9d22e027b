//! Measures how hourgate's costs grow with the gateway. `docs/performance.md` has the method.

#[path = "../../tests/support/mod.rs"]
#[expect(dead_code, reason = "the tests use the rest")]
mod support;

mod access;
mod baseline;
mod costs;
mod edits;
mod fleet;
mod footprint;
mod full_window;
mod growth;
mod incidents;
mod instructions;
mod load_client;
mod logs;
mod report;
mod requests;
mod resilience;
mod tables;
mod traffic;
mod usage;
mod versus;
mod workload;

use clap::{Parser, ValueEnum};

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    /// From a saved file to a request with the new timeout
    Edits,
    /// The same from an edit of one API's table in config.toml
    Tables,
    /// The same where one route table is large, and beside a large file
    Large,
    /// The instructions of a request in each shape of gateway, against Envoy with one static route
    Instructions,
    /// Its latency and throughput
    Requests,
    /// What the settings of `init` add to it
    Recommended,
    /// Envoy's start, memory and download, against a plain table
    Footprint,
    /// What a sick backend costs, and what a retry budget and hedging save
    Resilience,
    /// What hedging, retries and deadlines cost Envoy
    Deadlines,
    /// What live traffic costs Envoy and hourgate
    Traffic,
    /// What the proxies' statistics cost, and how soon hourgate answers in an incident
    Incidents,
    /// What the health path, trusted hops, header rules and tracing cost Envoy
    Edge,
    /// What tokens, keys and rate limits cost Envoy
    Access,
    /// From an edit of a key or an issuer to live
    Credentials,
    /// Reading a long access log, against jq
    Logs,
    /// A thousand proxies
    Fleet,
    /// Start, config edits and memory at 1,000 and 10,000 APIs
    Growth,
    /// `check` on a large file
    Check,
    /// Input that is large in two ways at once, at full size and at a tenth, under a cap on memory
    Costs,
}

#[derive(Parser)]
#[command(bin_name = "scripts/bench")]
struct Args {
    /// What to measure [default: everything]
    parts: Vec<Part>,
    /// Instead, play proxies against the ADS server on this loopback port, and report each update
    #[arg(long, value_name = "PORT")]
    against: Option<u16>,
    /// Instead, compare edits, starts, memory and Envoy's work with another build of hourgate
    #[arg(long, value_name = "PROGRAM")]
    versus: Option<std::path::PathBuf>,
    /// How many proxies to play
    #[arg(long, default_value_t = 1000)]
    proxies: usize,
    /// With --against, use state of the world
    #[arg(long)]
    sotw: bool,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() {
    let args = Args::parse();
    if let Some(port) = args.against {
        return fleet::watch(
            port,
            args.proxies,
            if args.sotw { support::Protocol::Sotw } else { support::Protocol::Delta },
        );
    }
    if let Some(other) = args.versus {
        return versus::run(&other);
    }
    // `cargo test --all-targets` runs this too, with no --bench and no optimisation.
    let all = if args.bench { Part::value_variants() } else { &[] };
    for part in if args.parts.is_empty() { all } else { &args.parts } {
        match part {
            Part::Edits => edits::run(),
            Part::Tables => tables::run(),
            Part::Large => edits::of_large_tables(),
            Part::Instructions => requests::count(),
            Part::Requests => requests::time(),
            Part::Recommended => instructions::of_recommended_settings(),
            Part::Footprint => footprint::run(),
            Part::Resilience => resilience::run(),
            Part::Deadlines => instructions::of_resilience_settings(),
            Part::Traffic => traffic::run(),
            Part::Incidents => incidents::run(),
            Part::Edge => instructions::at_the_edge(),
            Part::Access => access::requests(),
            Part::Credentials => access::edits(),
            Part::Logs => logs::run(),
            Part::Fleet => fleet::run(args.proxies),
            Part::Growth => growth::run(),
            Part::Check => growth::check(),
            Part::Costs => costs::run(),
        }
    }
}
