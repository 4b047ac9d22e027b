//! What a process uses, as Linux reports it.

use crate::support::process::Process;

impl Process {
    pub fn log_size(&self) -> u64 {
        std::fs::metadata(format!("/proc/{}/fd/2", self.id())).unwrap().len()
    }

    /// Of all its threads, in milliseconds.
    pub fn processor_time(&self) -> f64 {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.id())).unwrap();
        stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<f64>().unwrap() * 10.0).sum()
    }
}
