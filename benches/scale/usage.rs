//! What a process uses, as Linux reports it.

use crate::support::process::Process;

impl Process {
    /// A field of /proc/PID/status, in KiB.
    pub fn memory(&self, field: &str) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse().unwrap()
    }

    pub fn log_size(&self) -> u64 {
        std::fs::metadata(format!("/proc/{}/fd/2", self.id())).unwrap().len()
    }

    /// Of all its threads, in milliseconds.
    pub fn processor_time(&self) -> f64 {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.id())).unwrap();
        stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<f64>().unwrap() * 10.0).sum()
    }
}
