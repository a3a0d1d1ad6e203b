//! The choices that make a case.

/// Numbers that proptest has drawn. It shrinks them toward 0, so the first of any options should be the simplest.
pub struct Draws {
    numbers: Vec<u16>,
    used: usize,
}

impl Draws {
    pub fn new(numbers: &[u16]) -> Self {
        Self { numbers: numbers.to_vec(), used: 0 }
    }

    /// When the numbers run out, they are used again.
    pub fn below(&mut self, bound: usize) -> usize {
        let number = self.numbers[self.used % self.numbers.len()];
        self.used += 1;
        (usize::from(number) * bound) >> u16::BITS
    }

    pub fn one_in(&mut self, count: usize) -> bool {
        self.below(count) == count - 1
    }

    pub fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        options[self.below(options.len())]
    }
}
