//! What must not grow during a soak, and what counts as growing.

use std::fs;
use std::path::Path;

use lockstep_e2e::Database;

pub struct Gauge {
    pub name: &'static str,
    /// How far it may wander, beyond a tenth of its value.
    pub slack: u64,
}

/// In the order of a [`sample`].
pub const GAUGES: [Gauge; 7] = [
    Gauge { name: "resident KiB", slack: 2048 },
    Gauge { name: "file descriptors", slack: 2 },
    Gauge { name: "threads", slack: 2 },
    Gauge { name: "ledger rows", slack: 0 },
    // Postgres keeps old versions of a row for as long as any transaction might see them.
    Gauge { name: "ledger KiB", slack: 256 },
    Gauge { name: "files of the log", slack: 2 },
    Gauge { name: "bytes of the log", slack: 4096 },
];

/// Measures a process, its ledger in Postgres, and the folder that holds the log of its files sink.
pub fn sample(process: u32, database: &Database, log: &Path) -> [u64; GAUGES.len()] {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let field = |name| status.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok());
    let descriptors = fs::read_dir(format!("/proc/{process}/fd")).unwrap().count() as u64;
    let sql = "SELECT count(*), pg_total_relation_size('lockstep_offsets') / 1024 FROM lockstep_offsets";
    // The table is missing until the worker has made it.
    let ledger = database.try_rows(sql).map_or([0, 0], |rows| [0, 1].map(|column| rows[0][column].parse().unwrap()));
    let sizes = file_sizes(log);
    let (resident, threads) = (field("VmRSS:").unwrap(), field("Threads:").unwrap());
    [resident, descriptors, threads, ledger[0], ledger[1], sizes.len() as u64, sizes.iter().sum()]
}

/// Files that go while they are being listed are left out.
fn file_sizes(folder: &Path) -> Vec<u64> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let sizes = entries.filter_map(|entry| {
        let metadata = entry.metadata().ok()?;
        Some(if metadata.is_dir() { file_sizes(&entry.path()) } else { vec![metadata.len()] })
    });
    sizes.flatten().collect()
}

/// One gauge over a whole soak. The first fifth is left to warming up.
#[derive(Debug)]
pub struct Trend {
    /// The median of the second fifth.
    pub early: u64,
    /// The median of the last fifth.
    pub late: u64,
    pub peak: u64,
}

impl Trend {
    pub fn of(values: impl Iterator<Item = u64>) -> Self {
        let values = Vec::from_iter(values);
        let median_of_fifth = |nth: usize| {
            let mut fifth = values[values.len() * nth / 5..values.len() * (nth + 1) / 5].to_vec();
            fifth.sort();
            fifth[fifth.len() / 2]
        };
        Self { early: median_of_fifth(1), late: median_of_fifth(4), peak: *values.iter().max().unwrap() }
    }

    /// A gauge that reads nothing has measured the wrong thing, and does not pass.
    pub fn is_flat(&self, slack: u64) -> bool {
        self.early > 0 && self.late <= self.early + self.early / 10 + slack
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_steady_leak_is_growth_but_warming_up_and_spikes_are_not() {
        let is_flat = |value: fn(u64) -> u64| Trend::of((0..100).map(value)).is_flat(2);
        assert!(is_flat(|at| 100 + at.min(15) * 10));
        assert!(is_flat(|at| if at % 9 == 0 { 500 } else { 100 }));
        assert!(!is_flat(|at| 100 + at / 3));
        assert!(!is_flat(|_| 0));
    }
}
