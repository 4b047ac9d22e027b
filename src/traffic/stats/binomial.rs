//! Confidence bounds on a count of slow requests. Nothing is assumed of how latency is distributed.

use statrs::distribution::{Binomial, DiscreteCDF};

/// The probability of each tail, which gives a one-sided confidence of 95%.
const SIGNIFICANCE: f64 = 0.05;
/// The standard normal quantile of that confidence.
const Z_SCORE: f64 = 1.645;
/// Above this variance the normal approximation is within one count, and the exact CDF begins to lose precision.
const MAX_EXACT_VARIANCE: f64 = 1e6;

/// The counts of slow requests that are significantly low or high, if each request has the same chance to be slow.
pub struct BinomialBounds {
    distribution: Binomial,
    mean: f64,
    variance: f64,
}

impl BinomialBounds {
    pub fn new(requests: u64, share: f64) -> BinomialBounds {
        let distribution = Binomial::new(share, requests).expect("a share is between 0 and 1");
        let mean = requests as f64 * share;
        BinomialBounds { distribution, mean, variance: mean * (1.0 - share) }
    }

    /// The highest count that is significantly low. `None` if the requests are so few that even 0 is not.
    pub fn lower(&self) -> Option<u64> {
        self.quantile(SIGNIFICANCE, -Z_SCORE).checked_sub(1)
    }

    /// The lowest count that is significantly high.
    pub fn upper(&self) -> u64 {
        self.quantile(1.0 - SIGNIFICANCE, Z_SCORE) + 1
    }

    /// Starts at the normal approximation, so it takes about two values of the CDF where a bisection takes dozens.
    fn quantile(&self, probability: f64, z_score: f64) -> u64 {
        let estimate = self.mean + z_score * self.variance.sqrt();
        if self.variance > MAX_EXACT_VARIANCE {
            return if z_score < 0.0 { estimate.floor() } else { estimate.ceil() } as u64;
        }
        let mut count = estimate.round() as u64;
        while count > 0 && self.distribution.cdf(count - 1) > probability {
            count -= 1;
        }
        while self.distribution.cdf(count) <= probability {
            count += 1;
        }
        count
    }
}

/// Whether `count` of `requests` is more than `share` of them, by more than chance explains.
pub fn exceeds(count: u64, requests: u64, share: f64) -> bool {
    count as f64 > share * requests as f64 && count >= BinomialBounds::new(requests, share).upper()
}

/// The same, but chance must give so many less than once in a thousand times. That is for alarms, since every route and
/// address is tested again and again.
pub fn far_exceeds(count: u64, requests: u64, share: f64) -> bool {
    count as f64 > share * requests as f64 && Binomial::new(share, requests).is_ok_and(|it| it.sf(count - 1) < 0.001)
}

/// The fewest requests that give a lower bound for `share`.
pub fn requests_needed(share: f64) -> u64 {
    (SIGNIFICANCE.ln() / (-share).ln_1p()).ceil() as u64
}

/// The lowest share for which `requests` give a lower bound.
pub fn share_supported(requests: u64) -> f64 {
    1.0 - SIGNIFICANCE.powf(1.0 / requests as f64)
}

/// The expected values are from sums of exact fractions.
#[test]
fn the_tails_are_the_binomials() {
    for (requests, share, lower, upper) in [
        (0, 0.001, None, 1),
        (10, 0.001, None, 1),
        (2994, 0.001, None, 7),
        (2995, 0.001, Some(0), 7),
        (10000, 0.001, Some(4), 16),
        (100000, 0.001, Some(83), 118),
        (500, 0.01, Some(1), 10),
        (40, 0.5, Some(14), 26),
    ] {
        let bounds = BinomialBounds::new(requests, share);
        assert_eq!((bounds.lower(), bounds.upper()), (lower, upper), "{requests} at {share}");
    }
    assert_eq!([0.001, 0.01].map(requests_needed), [2995, 299]);
    assert!(share_supported(2995) <= 0.001 && share_supported(2994) > 0.001);
}

#[test]
fn the_normal_distribution_takes_over_smoothly() {
    let (exact, normal) = (BinomialBounds::new(1_001_001_000, 0.001), BinomialBounds::new(1_001_001_002, 0.001));
    assert!(exact.lower().unwrap().abs_diff(normal.lower().unwrap()) <= 1);
    assert!(exact.upper().abs_diff(normal.upper()) <= 1);
}
