//! Many proxies on one replica.

use std::time::Instant;

use crate::load_client::Proxies;
use crate::report::{at_most, figure, heading, interleaved, millis};
use crate::support::{Protocol, Server, Site, sleep};
use crate::workload::{OWN_PREFIX, Shape, next_timeout};

struct Subject {
    proxies: Proxies,
    count: usize,
    server: Server,
    site: Site,
    shape: Shape,
    seconds: u64,
    /// Before any proxy came.
    own_kib: f64,
    connect_millis: f64,
}

impl Subject {
    fn start(apis: usize, count: usize, protocol: Protocol) -> Subject {
        let (site, shape) = (Site::new(""), Shape::of(apis, OWN_PREFIX));
        shape.fill(&site);
        let server = Server::start(&site, &[]);
        let (own_kib, start) = (server.process.memory("VmRSS"), Instant::now());
        let proxies = Proxies::connect(server.xds_port, count, protocol);
        let mut subject = Subject { proxies, count, server, site, shape, seconds: 0, own_kib, connect_millis: 0.0 };
        subject.until_synced();
        subject.connect_millis = start.elapsed().as_secs_f64() * 1000.0;
        subject
    }

    fn until_synced(&self) {
        while ["synced", "connected"]
            .iter()
            .any(|gauge| self.server.metric(&format!("hourgate_proxies_{gauge}")) != self.count as f64)
        {
            sleep(50);
        }
    }

    /// Until the last proxy has sent its acknowledgement.
    fn edit(&mut self) -> f64 {
        std::mem::take(&mut *self.proxies.tally.lock().unwrap());
        let start = Instant::now();
        self.shape.write(&self.site, 0, next_timeout(&mut self.seconds));
        self.until_synced_after_tables();
        (self.proxies.tally.lock().unwrap().span.unwrap().1 - start).as_secs_f64() * 1000.0
    }

    fn until_synced_after_tables(&self) {
        while self.proxies.tally.lock().unwrap().table_responses < self.count {
            sleep(20);
        }
        self.until_synced();
    }

    fn reconnect(&self) -> f64 {
        let connections = || self.server.process.log().matches("connected, in").count();
        let expected = connections() + self.count;
        std::mem::take(&mut *self.proxies.tally.lock().unwrap());
        let took = millis(|| {
            self.proxies.reconnect();
            while connections() < expected {
                sleep(50);
            }
            self.until_synced();
        });
        // A proxy counts as in sync while it is sent again what it holds.
        while self.proxies.tally.lock().unwrap().span.is_some_and(|(_, last)| last.elapsed().as_secs() < 3) {
            sleep(100);
        }
        took
    }
}

pub fn run(count: usize) {
    for protocol in Protocol::BOTH {
        let mut subjects = [10, 1000].map(|apis| Subject::start(apis, count, protocol));
        let times = interleaved(2, 15, |index| subjects[index].edit());
        let large = &subjects[1];
        let each = |field: &str| (large.server.process.memory(field) - large.own_kib) / count as f64;
        heading(&format!("{count} proxies over {protocol:?}"));
        figure("one edit acknowledged by all, 10 APIs", times[0], "ms");
        figure("one edit acknowledged by all, 1,000 APIs", times[1], "ms");
        if protocol == Protocol::Delta {
            at_most("  1,000 against 10", times[1] / times[0], "times", 2.0);
            at_most("hourgate's memory for each proxy", each("VmRSS"), "KiB", 100.0);
        } else {
            figure("hourgate's memory for each proxy", each("VmRSS"), "KiB");
        }
        figure("all connect at once, holding nothing", large.connect_millis, "ms");
        figure("  hourgate's peak memory", large.server.process.memory("VmHWM") / 1024.0, "MiB");
        figure("all reconnect at once", large.reconnect(), "ms");
        figure("  sent to each", large.proxies.tally.lock().unwrap().bytes as f64 / count as f64, "bytes");
        figure("  hourgate's peak memory", large.server.process.memory("VmHWM") / 1024.0, "MiB");
        sleep(5000);
        figure("  hourgate's memory for each proxy, 5 s later", each("VmRSS"), "KiB");
    }
}

/// Reports each burst of responses from any ADS server, until Ctrl-C.
pub fn watch(port: u16, count: usize, protocol: Protocol) {
    // Also lifts the limit on open files.
    crate::support::free_port();
    let proxies = Proxies::connect(port, count, protocol);
    loop {
        sleep(200);
        let mut tally = proxies.tally.lock().unwrap();
        if let Some((first, last)) = tally.span.filter(|(_, last)| last.elapsed().as_secs() >= 1) {
            let (bytes, tables) = (tally.bytes / count, tally.table_responses);
            println!(
                "{:?} from the first response to the last, {bytes} bytes for each proxy, {tables} responses with route tables",
                last - first
            );
            std::mem::take(&mut *tally);
        }
    }
}
