//! Input that is large in two ways at once. At ten times the size, a sum costs 10 times as much and a product 100.

use rustix::process::Signal;

use crate::growth::cold_start;
use crate::report::{at_most, figure, heading, interleaved, millis};
use crate::support::{Server, Site, api, bulk, sleep};
use crate::workload::next_timeout;

const CAP_MEBIBYTES: u32 = 128;

/// At a tenth of `size`, and at all of it.
fn sites(title: &str, size: usize, fill: impl Fn(&Site, usize)) -> [(Site, usize); 2] {
    heading(&format!("{title}: at a tenth, then whole, under a cap of {CAP_MEBIBYTES} MiB"));
    [size / 10, size].map(|size| {
        let mut site = Site::new("");
        fill(&site, size);
        site.cap_memory(CAP_MEBIBYTES);
        (site, size)
    })
}

fn growth(name: &str, values: &[f64], unit: &str) {
    figure(&format!("{name}, at a tenth"), values[0], unit);
    figure(&format!("{name}, whole"), values[1], unit);
    at_most("  whole against a tenth", values[1] / values[0], "times", 15.0);
}

fn start(sites: &[(Site, usize); 2]) -> [Server; 2] {
    growth("cold start", &interleaved(2, 5, |index| cold_start(&sites[index].0)), "ms");
    let servers = sites.each_ref().map(|(site, _)| Server::start(site, &[]));
    sleep(3000);
    growth("peak memory", &servers.each_ref().map(|server| server.process.memory("VmHWM") / 1024.0), "MiB");
    servers
}

/// From a save until the log has it, which is as long as another edit would wait.
fn edit(server: &Server, save: impl FnOnce()) -> f64 {
    let logged = server.process.log_size();
    let took = millis(|| {
        save();
        while server.process.log_size() == logged {
            std::thread::yield_now();
        }
    });
    // Lets it finish with the state folder.
    sleep(50 + 4 * took as u64);
    took
}

fn shared_target() {
    let sites = sites("400 APIs that refer to one file of 307 KiB", 400, bulk::shared_target);
    let (mut servers, mut number) = (start(&sites), 0);
    let edits = interleaved(2, 9, |index| {
        let (site, size) = &sites[index];
        number += 1;
        let text = format!("{}# Comment {number}\n", bulk::target(*size, 5));
        edit(&servers[index], || site.write("apis/shared.yaml", &text))
    });
    growth("a comment in that file", &edits, "ms");
    for server in &mut servers {
        server.process.signal(Signal::TERM);
        server.process.exit();
    }
    growth("stored state", &sites.each_ref().map(|(site, _)| bulk::state_size(site) as f64 / 1024.0), "KiB");
}

fn conflicts() {
    let sites = sites("2,000 files that conflict with one bundle", 2000, bulk::many_conflicts);
    let (servers, mut seconds, alone) = (start(&sites), 0, Site::new(""));
    bulk::bundle(&alone, 2000, 5);
    let without = Server::start(&alone, &[]);
    let subjects = [(&sites[0].0, &servers[0], 200), (&sites[1].0, &servers[1], 2000), (&alone, &without, 2000)];
    let others = interleaved(3, 21, |index| {
        let (site, server, _) = subjects[index];
        let text = api("other", &format!("x-timeouts: {}\npaths: {{/x: {{get: {{}}}}}}", next_timeout(&mut seconds)));
        edit(server, || site.write("apis/other.yaml", &text))
    });
    growth("an edit of another file", &others, "ms");
    at_most("  whole against no conflicts", others[1] / others[2], "times", 1.5);
    let bundles = interleaved(3, 11, |index| {
        let (site, server, size) = subjects[index];
        edit(server, || bulk::bundle(site, size, next_timeout(&mut seconds)))
    });
    growth("an edit of the bundle", &bundles, "ms");
    figure("  whole against no conflicts", bundles[1] / bundles[2], "times");
}

pub fn run() {
    shared_target();
    start(&sites("A zip of 60,000 tiny entries", 60_000, bulk::many_entries));
    start(&sites("2,000 CORS origins and 2,000 operations", 2000, |site, size| bulk::many_origins(site, "a", size)));
    start(&sites("4,000 URLs and 4,000 operations", 4000, bulk::many_urls));
    conflicts();
}
