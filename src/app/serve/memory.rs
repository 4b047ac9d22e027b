//! Gives freed memory back to the system, which glibc's allocator seldom does by itself.

use std::time::Duration;

const PAUSE: Duration = Duration::from_millis(500);
/// 1 MiB, with the usual page size.
const NOTABLE_GROWTH_PAGES: u64 = 256;
/// A burst's memory is freed some time after the growth, so one trim is not enough.
const TRIMS_AFTER_GROWTH: u32 = 8;

fn resident_pages() -> Option<u64> {
    std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()
}

/// Trims the heap after each growth, such as when many proxies connect. Returns only if /proc cannot be read.
pub fn trim_after_bursts() -> Option<()> {
    let (mut baseline, mut trims_due) = (resident_pages()?, 0);
    loop {
        std::thread::sleep(PAUSE);
        if resident_pages()? > baseline + NOTABLE_GROWTH_PAGES {
            trims_due = TRIMS_AFTER_GROWTH;
        }
        if trims_due > 0 {
            trims_due -= 1;
            // SAFETY: it takes no pointer, and is safe to call from any thread.
            unsafe { libc::malloc_trim(0) };
            baseline = resident_pages()?;
        }
    }
}
