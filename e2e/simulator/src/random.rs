//! The one source of chance.

use std::ops::RangeInclusive;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

pub struct Random(SmallRng);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(SmallRng::seed_from_u64(seed))
    }

    pub fn percent(&mut self, chance: u32) -> bool {
        chance > 0 && self.0.random_range(0..100) < chance
    }

    pub fn within(&mut self, range: RangeInclusive<u64>) -> u64 {
        self.0.random_range(range)
    }

    pub fn pick<'a, T>(&mut self, items: &'a mut [T]) -> Option<&'a mut T> {
        let last = items.len().checked_sub(1)?;
        items.get_mut(self.within(0..=last as u64) as usize)
    }
}
