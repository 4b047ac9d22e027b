//! What chance alone does to a count, by the binomial distribution. Nothing is assumed of how latency is distributed.

/// One minus the confidence.
const RISK: f64 = 0.05;
/// Above this variance the normal distribution stands in, which is then off by less than one count in a thousand.
const EXACT_UP_TO: f64 = 1e6;
const NORMAL_95: f64 = 1.645;

/// Among some requests of which each has the same chance to be slow, the numbers of slow ones that would be a surprise.
#[derive(Debug, PartialEq)]
pub struct Surprising {
    /// This many or fewer. `None` if there are so few requests that even none would be no surprise.
    pub few: Option<u64>,
    /// This many or more.
    pub many: u64,
}

/// `share` is above 0 and below 1.
pub fn surprising(requests: u64, share: f64) -> Surprising {
    let (count, odds) = (requests as f64, share / (1.0 - share));
    let (mean, variance) = (count * share, count * share * (1.0 - share));
    if variance > EXACT_UP_TO {
        let reach = NORMAL_95 * variance.sqrt() + 1.0;
        return Surprising { few: Some((mean - reach) as u64), many: (mean + reach).ceil() as u64 };
    }
    // Each count's probability, relative to that of the first, over the counts that have any to speak of.
    let reach = 8.0 * variance.sqrt() + 12.0;
    let (first, last) = ((mean - reach) as u64, requests.min((mean + reach) as u64));
    let next = |(slow, weight): &(u64, f64)| {
        (*slow < last).then(|| (slow + 1, weight * odds * (requests - slow) as f64 / (slow + 1) as f64))
    };
    let weights: Vec<(u64, f64)> = std::iter::successors(Some((first, 1.0)), next).collect();
    let risk = RISK * weights.iter().map(|(_, weight)| weight).sum::<f64>();
    let tail = |from_end: &mut dyn Iterator<Item = &(u64, f64)>| {
        let mut sum = 0.0;
        let within_risk = from_end.take_while(|(_, weight)| {
            sum += weight;
            sum <= risk
        });
        within_risk.last().map(|(slow, _)| *slow)
    };
    Surprising { few: tail(&mut weights.iter()), many: tail(&mut weights.iter().rev()).unwrap_or(last + 1) }
}

/// The fewest requests from which anything can be said of `share`.
pub fn requests_needed(share: f64) -> u64 {
    (RISK.ln() / (-share).ln_1p()).ceil() as u64
}

/// The lowest share of which `requests` can say anything.
pub fn share_supported(requests: u64) -> f64 {
    1.0 - RISK.powf(1.0 / requests as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected values are from sums of exact fractions.
    #[test]
    fn the_tails_are_the_binomials() {
        for (requests, share, few, many) in [
            (0, 0.001, None, 1),
            (10, 0.001, None, 1),
            (2994, 0.001, None, 7),
            (2995, 0.001, Some(0), 7),
            (10000, 0.001, Some(4), 16),
            (100000, 0.001, Some(83), 118),
            (500, 0.01, Some(1), 10),
            (40, 0.5, Some(14), 26),
        ] {
            assert_eq!(surprising(requests, share), Surprising { few, many }, "{requests} at {share}");
        }
        assert_eq!([0.001, 0.01].map(requests_needed), [2995, 299]);
        assert!(share_supported(2995) <= 0.001 && share_supported(2994) > 0.001);
    }

    #[test]
    fn the_normal_distribution_takes_over_smoothly() {
        let [exact, normal] = [1_001_001_000, 1_001_001_002].map(|requests| surprising(requests, 0.001));
        assert!(exact.few.unwrap().abs_diff(normal.few.unwrap()) <= 1 && exact.many.abs_diff(normal.many) <= 1);
    }
}
