//! A day of stored traffic, written as `proto/hourgate/traffic/v1/traffic.proto` defines it, since no run lasts a day.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use crate::support::Site;

mod proto {
    include!(concat!(env!("OUT_DIR"), "/hourgate.traffic.v1.rs"));
}

#[path = "../../src/traffic/stats/packed.rs"]
#[expect(dead_code, reason = "nothing is read back")]
mod packed;

const BACKENDS: u64 = 3;

/// Draws a log-normal latency, with a median of 50 ms and a p99 of 0.5 s.
pub fn latency(rng: &mut fastrand::Rng) -> Duration {
    let normal = (-2.0 * (1.0 - rng.f64()).ln()).sqrt() * (std::f64::consts::TAU * rng.f64()).cos();
    Duration::from_secs_f64(0.05 * normal.exp())
}

/// An encoded tally of one request a second.
fn tally(start: u32, seconds: u32) -> Vec<u8> {
    let (mut rng, mut buckets) = (fastrand::Rng::with_seed(start.into()), BTreeMap::<u32, u64>::new());
    for _ in 0..seconds {
        *buckets.entry((175.0 * (latency(&mut rng).as_micros() as f64).log10()) as u32).or_default() += 1;
    }
    let backend = |last: u64| proto::Backend {
        address: Some(proto::backend::Address::Ipv4(vec![127, 0, 0, last as u8, 31, 144])),
        requests: u64::from(seconds) / BACKENDS,
        ..Default::default()
    };
    let shift = (seconds / 2).ilog2();
    let cells = packed::pack((0..3).map(|cell| ((start >> shift) + cell, u64::from(seconds / 3))));
    let tally = proto::Tally {
        answers: packed::pack(buckets.into_iter()),
        slowest_micros: 5_000_000,
        backends: (1..=BACKENDS).map(backend).collect(),
        first_seen: start,
        seconds_to_last_seen: seconds - 1,
        requests_over_time: Some(proto::Timeline { shift, cells }),
        ..Default::default()
    };
    tally.encode_to_vec()
}

/// Writes slices of the widths that a day of joins would leave. `routes` are the routes' names in Envoy.
pub fn write(site: &Site, routes: impl Iterator<Item = String>) {
    let key = |name: String| {
        xxh3_64(format!("Default production {}", name.replace(' ', "  ").replace("{id}", "{}")).as_bytes())
    };
    let mut keys: Vec<u64> = routes.map(key).collect();
    keys.sort_unstable();
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as u32;
    let mut start = (now - 86_400) / 14_336 * 14_336;
    while let Some(width) = (0..12).rev().map(|joins| 7 << joins).find(|width| start + 2 * width <= now) {
        let (tally, end) = (tally(start, width), start + width);
        let ends = (1..=keys.len()).map(|count| (count * tally.len()) as u32).collect();
        let tallies = tally.repeat(keys.len()).into();
        let slice = proto::Slice { start, end, keys: keys.clone(), ends, tallies, skipped: None };
        let record = proto::Record { content: Some(proto::record::Content::Slice(slice)) }.encode_to_vec();
        let envelope = proto::Envelope { format: 1, checksum: xxh3_64(&record), record: record.into() };
        let bytes = [&b"hourgate traffic\0"[..], &envelope.encode_to_vec()].concat();
        site.write_bytes(&format!(".hourgate/traffic/{start}-{end}.pb"), &bytes);
        start = end;
    }
}
