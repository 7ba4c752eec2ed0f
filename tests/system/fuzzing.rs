//! Keeps the fuzzer's targets working. `fuzz/run` is what looks for faults.

use kith_fuzz::TARGETS;

#[test]
fn every_target_takes_its_seeds_and_slips_of_them() {
    let mut dice = fastrand::Rng::with_seed(1);
    for target in TARGETS {
        for seed in (target.seeds)() {
            (target.run)(&seed);
            (target.run)(&seed[..dice.usize(..seed.len())]);
            for _ in 0..10 {
                let mut changed = seed.clone();
                changed[dice.usize(..seed.len())] ^= 1 << dice.u8(..8);
                (target.run)(&changed);
            }
        }
    }
}
