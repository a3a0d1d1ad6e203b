//! Finds the pauses between the commits of the table `landed`.
//!
//! The times are Postgres' own record of when each row's transaction committed, so the product has no say in them.

use std::time::{SystemTime, UNIX_EPOCH};

use lockstep_e2e::{Database, Topic, wait_for};

pub struct Pauses<'a> {
    pub database: &'a Database,
    /// The topic of the feed.
    pub topic: &'a Topic,
    /// The column that tells apart the series of rows, each of which should never pause.
    pub column: &'static str,
    /// How many values that column has.
    pub series: usize,
}

impl Pauses<'_> {
    /// Prints the table's heading, and a first row in which nothing happens.
    pub fn begin(&self) {
        self.await_progress();
        println!("{:<18}{:>15}{:>15}{:>15}", "milliseconds", "longest pause", "at the switch", "in the feed");
        self.measure("no change", || std::thread::sleep(std::time::Duration::from_secs(15)));
    }

    /// Prints and gives the longest pause from the start of the action until every series has gone on after it.
    pub fn measure(&self, label: &str, action: impl FnOnce()) -> u64 {
        let start_ms = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as i64;
        action();
        self.await_progress();
        let [pause_ms, switch_ms] = ["true", "switched"].map(|which| self.longest_pause_ms(start_ms, which));
        let at_switch = switch_ms.map_or("-".to_owned(), |ms| ms.to_string());
        let pause_ms = pause_ms.expect("nothing was committed");
        println!("{label:<18}{pause_ms:>15}{at_switch:>15}{:>15}", self.longest_silence_ms(start_ms));
        pause_ms
    }

    /// Waits until every series has more rows than it has now.
    fn await_progress(&self) {
        let sql = format!("SELECT {}, count(*) FROM landed GROUP BY 1", self.column);
        let counts = || self.database.try_rows(&sql).unwrap_or_default();
        let before = counts();
        wait_for(&format!("new rows for all {} values of {}", self.series, self.column), || {
            let moved = counts().iter().filter(|row| !before.contains(row)).count();
            if moved == self.series { Ok(()) } else { Err(format!("only {moved} have some")) }
        });
    }

    /// The longest time between two commits of one series, among those after `start_ms` that meet the condition.
    fn longest_pause_ms(&self, start_ms: i64, condition: &str) -> Option<u64> {
        let column = self.column;
        let sql = format!(
            "WITH commits AS (SELECT DISTINCT {column}, version, pg_xact_commit_timestamp(xmin) AS at FROM landed),
             pauses AS (SELECT at, at - lag(at) OVER w AS pause, version <> lag(version) OVER w AS switched
                        FROM commits WINDOW w AS (PARTITION BY {column} ORDER BY at))
             SELECT round(extract(epoch FROM max(pause)) * 1000) FROM pauses
             WHERE at > to_timestamp({start_ms} / 1000.0) AND {condition}"
        );
        self.database.lines(&sql)[0].parse().ok()
    }

    /// The longest time between two records of the feed. A pause that this explains is the machine's, not the product's.
    fn longest_silence_ms(&self, start_ms: i64) -> i64 {
        let records = self.topic.consume();
        let times: Vec<_> = records.iter().filter(|it| it.partition == 0).filter_map(|it| it.timestamp).collect();
        times.windows(2).filter(|pair| pair[1] > start_ms).map(|pair| pair[1] - pair[0]).max().unwrap_or(0)
    }
}
