use std::collections::HashMap;

use flow::{Estimate, HeavyHitters};

fn with_limit(limit: usize) -> HeavyHitters<u32> {
    HeavyHitters::new(limit.try_into().unwrap())
}

#[test]
fn counts_are_exact_while_the_keys_fit() {
    let mut hitters = with_limit(3);
    for (key, bytes) in [(3, 5), (1, 2), (2, 9), (1, 3), (4, 0)] {
        hitters.add(key, bytes);
    }
    let exact = |bytes| Estimate { bytes, error: 0 };
    assert_eq!(hitters.top(2), [(2, exact(9)), (1, exact(5))]);
    assert_eq!((hitters.top(9).len(), hitters.top(0).len(), hitters.total(), hitters.max_error()), (3, 0, 19, 0));
}

#[test]
fn the_stated_error_holds_against_exact_counts() {
    type Stream = fn(&mut fastrand::Rng, u32) -> (u32, u64);
    let streams: [Stream; 4] = [
        |random, _| (20_000f64.powf(random.f64()) as u32, random.u64(40..1500)),
        |random, _| (random.u32(..5000), random.u64(40..1500)),
        |_, step| (step, 100),
        // A key that starts late, and then comes in small pieces during a scan.
        |_, step| (if step > 20_000 && step % 10 == 0 { 0 } else { step + 1 }, 100),
    ];
    for (stream, limit) in streams.into_iter().flat_map(|stream| [1, 2, 7, 1000].map(|limit| (stream, limit))) {
        let (mut random, mut hitters, mut exact) = (fastrand::Rng::with_seed(1), with_limit(limit), HashMap::new());
        for step in 0..40_000 {
            let (key, bytes) = stream(&mut random, step);
            hitters.add(key, bytes);
            *exact.entry(key).or_insert(0) += bytes;
        }
        let kept: HashMap<_, _> = hitters.iter().collect();
        assert!(kept.len() <= limit);
        assert_eq!(hitters.total(), exact.values().sum::<u64>());
        assert!(hitters.max_error() * 3 * limit as u64 <= hitters.total() * 4);
        for (key, truth) in exact {
            let Estimate { bytes, error } =
                kept.get(&key).copied().unwrap_or(Estimate { bytes: 0, error: hitters.max_error() });
            assert!((bytes..=bytes + error).contains(&truth) && error <= hitters.max_error(), "key {key} of {limit}");
        }
    }
}

#[test]
fn a_heavy_key_stays_exact_through_a_scan() {
    let mut hitters = with_limit(100);
    for key in 1..100_000 {
        hitters.add(0, 10);
        hitters.add(key, 40);
    }
    assert_eq!(hitters.top(1), [(0, Estimate { bytes: 999_990, error: 0 })]);
}
