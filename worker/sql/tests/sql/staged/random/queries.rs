//! Draws a query as SQL text.
//!
//! Every relation has the integers `k`, `j` and `n` and the timestamp `at`, so any operator can follow any other. No
//! answer depends on the order of rows that tie, or on rounding.

use super::case::TOPICS;
use super::draws::Draws;

#[derive(Clone)]
pub struct Relation {
    /// A view's name, or a query in parentheses.
    pub sql: String,
    /// How many inputs are multiplied in its rows, which must stay few.
    pub factors: usize,
}

impl Relation {
    pub fn then(&self, query: String) -> Self {
        Self { sql: format!("({query})"), ..*self }
    }
}

pub struct Queries<'a> {
    pub draws: &'a mut Draws,
    /// Whether `at` must follow the watermark through every operator, and every row become final.
    pub is_bounded: bool,
    /// Whether the records can lack a time.
    pub has_null_times: bool,
    /// Whether an operator has been drawn that can make `at` null. The watermark never passes such a row.
    pub makes_null_times: bool,
    /// Whether an expression may fail on a total.
    pub may_fail: bool,
    /// The depth of the whole query.
    pub depth: usize,
    /// The topics that it reads, by their index in [`TOPICS`].
    pub topics: Vec<usize>,
    /// The most [`Relation::factors`] in it.
    pub most_factors: usize,
}

/// It fails for a group of two rows, and passes any other.
pub const FAILING_TEST: &str = "24 div (count(*) - 2) > -99";

pub const CALLS: &[&str] = &[
    "count(*)",
    "sum(n)",
    "count(n)",
    "min(n)",
    "max(n)",
    "count_if(n > 1)",
    "bit_or(n)",
    "bit_and(n)",
    "bit_xor(n)",
    "max_by(n * 2, n)",
    "min_by(unix_seconds(at) % 7, at)",
];

const GROUP_CALLS: &[&str] = &[
    "count(DISTINCT n)",
    "sum(DISTINCT n)",
    "count(DISTINCT n, j)",
    "count(DISTINCT j) FILTER (WHERE n > 0)",
    "sum(n) FILTER (WHERE j = 1)",
    "max(n) FILTER (WHERE j = 0)",
    "hash(sort_array(collect_set(n))) % 9",
    "floor(avg(n) * 7 + 0.01234)",
    "floor(var_pop(n) * 7 + 0.01234) % 50",
    "floor(sum(n / 4))",
    "int(sum(CASE n WHEN 5 THEN double('inf') WHEN -2 THEN double('-inf') ELSE n END) < 1e9)",
    "bigint(avg(CAST(n AS DECIMAL(12, 2))) * 3)",
    "approx_count_distinct(n % 4)",
    "int(bool_and(n > 0))",
    "length(max(repeat('x', int(n % 5))))",
];

const WINDOWS: &[&str] =
    &["window(at, '10 seconds')", "window(at, '30 seconds')", "window(at, '20 seconds', '10 seconds')"];

impl Queries<'_> {
    pub fn relation(&mut self, depth: usize) -> Relation {
        if depth == 0 {
            let topic = self.draws.below(TOPICS.len());
            if !self.topics.contains(&topic) {
                self.topics.push(topic);
            }
            return Relation { sql: TOPICS[topic].to_owned(), factors: 1 };
        }
        let input = self.relation(depth - 1);
        let output = match self.draws.below(14) {
            0..=2 => self.aggregate(&input, depth),
            3 => self.distinct(&input),
            4..=6 => self.join(input, depth),
            7 => self.subquery(&input, depth),
            8 => self.set_operation(&input, depth),
            9 => self.sessions(&input, depth),
            10 | 11 => self.over(&input),
            _ => self.ranking(&input),
        };
        self.most_factors = self.most_factors.max(output.factors);
        if self.draws.one_in(3) { self.stateless(&output) } else { output }
    }

    /// The second input of an operator.
    pub fn other(&mut self, depth: usize) -> Relation {
        let depth = self.draws.below(depth.min(3));
        self.relation(depth)
    }

    /// One of `bounded`, or if the query need not be bounded, one of either list.
    pub fn pick<'a>(&mut self, bounded: &[&'a str], unbounded: &[&'a str]) -> &'a str {
        if self.is_bounded || self.draws.below(3) == 0 { self.draws.pick(bounded) } else { self.draws.pick(unbounded) }
    }

    /// The rows with the column `w`, which is their window.
    pub fn with_window(&mut self, input: &Relation) -> Relation {
        let window = self.draws.pick(WINDOWS);
        input.then(format!("SELECT *, {window} w FROM {}", input.sql))
    }

    fn stateless(&mut self, input: &Relation) -> Relation {
        let query = self.draws.pick(&[
            "SELECT * FROM $ WHERE n % 2 = 0",
            "SELECT * FROM $ WHERE n > 1 OR j = 0",
            "SELECT j k, k j, n, at FROM $",
            "SELECT n % 3 k, j, k n, at FROM $",
            "SELECT k, j, n, at + INTERVAL 5 SECONDS at FROM $",
            "SELECT k, j, n, at - INTERVAL 15 SECONDS at FROM $",
            "SELECT k, j, e n, at FROM $ t LATERAL VIEW explode(array(n, 1)) x AS e",
            "SELECT k, p j, e n, at FROM $ t LATERAL VIEW OUTER posexplode(if(n > 1, array(n, j), NULL)) x AS p, e",
            "SELECT k, v j, n, at FROM $ t JOIN (VALUES (0, 1), (0, 2), (1, 0), (2, 2)) s(id, v) ON k = id",
            "SELECT k, j, v n, at FROM $ t LEFT JOIN (VALUES (1, 5), (2, 6)) s(id, v) ON n = id",
            "SELECT k, j, v n, at FROM (VALUES (0, 4), (1, 3), (1, 2)) s(id, v) RIGHT JOIN $ t ON j = id",
            "SELECT k, j, n + v n, at FROM (VALUES (0, 1), (1, 2), (1, 0)) s(id, v) JOIN $ t ON k = id",
            "SELECT * FROM $ t WHERE n IN (SELECT id FROM (VALUES (0), (1), (3)) s(id))",
            "SELECT * FROM $ WHERE n > 0 OR current_date() < DATE '2000-01-01'",
        ]);
        input.then(query.replace('$', &input.sql))
    }

    fn call(&mut self) -> &'static str {
        if self.draws.one_in(2) { self.draws.pick(GROUP_CALLS) } else { self.draws.pick(CALLS) }
    }

    /// The columns `k`, `j` and `n` of an aggregate, and its keys among those.
    fn totals(&mut self) -> (String, Vec<&'static str>) {
        let mut total = self.call();
        if self.may_fail && self.draws.one_in(6) {
            total = "12 div (count(*) - 2)";
        }
        match self.draws.below(5) {
            0..=2 => (format!("k, {} j, {total} n", self.call()), vec!["t.k"]),
            3 => (format!("k, j, {total} n"), vec!["t.k", "t.j"]),
            _ => (format!("count(*) % 3 k, {} j, {total} n", self.call()), vec![]),
        }
    }

    fn having(&mut self, depth: usize) -> String {
        // After the last operator, a row that fails leaves the last good one in the sink.
        if self.may_fail && depth < self.depth && self.draws.one_in(2) {
            return format!(" HAVING {FAILING_TEST}");
        }
        self.draws.pick(&["", "", "", "", " HAVING count(*) > 1", " HAVING count(*) % 2 = 1"]).to_owned()
    }

    fn aggregate(&mut self, input: &Relation, depth: usize) -> Relation {
        let (totals, mut keys) = self.totals();
        let mut from = input.sql.clone();
        let shape = self.pick(&["window", "window", "window", "time", "windows"], &["keys", "keys", "keys", "sets"]);
        let mut time = self.draws.pick(&["window.end", "window.start", "window"]);
        match shape {
            "window" => keys.push(self.draws.pick(WINDOWS)),
            "windows" => {
                let window = self.draws.pick(WINDOWS);
                from = format!("(SELECT window w, k, j, sum(n) n, max(at) at FROM {from} GROUP BY k, j, {window})");
                keys.push("window(w, '40 seconds')");
            }
            "time" => {
                keys.push("t.at");
                time = "at";
            }
            _ => time = self.draws.pick(&["max(at)", "min(at)"]),
        }
        let group_by = match shape {
            _ if keys.is_empty() => String::new(),
            "sets" => format!(" GROUP BY {}({})", self.draws.pick(&["ROLLUP", "CUBE"]), keys.join(", ")),
            _ => format!(" GROUP BY {}", keys.join(", ")),
        };
        let mut sql = format!("(SELECT {totals}, {time} at FROM {from} t{group_by}{})", self.having(depth));
        if time == "window" {
            sql = format!("(SELECT k, j, n, window_time(at) at FROM {sql})");
        }
        Relation { sql, factors: 1 }
    }

    fn sessions(&mut self, input: &Relation, depth: usize) -> Relation {
        let (totals, mut keys) = self.totals();
        keys.push(self.draws.pick(&[
            "session_window(at, '5 seconds')",
            "session_window(at, '12 seconds')",
            "session_window(at, CASE WHEN n > 2 THEN '20 seconds' WHEN n > 0 THEN '3 seconds' ELSE '0 seconds' END)",
        ]));
        let time = self.pick(&["session_window.end"], &["session_window.start"]);
        let sql = format!(
            "(SELECT {totals}, {time} at FROM {} t GROUP BY {}{})",
            input.sql,
            keys.join(", "),
            self.having(depth)
        );
        Relation { sql, factors: 1 }
    }

    /// Columns in which many rows agree.
    fn coarse_columns(&mut self) -> &'static str {
        self.pick(&["k, 0 j, n % 2 n, at", "k, j, n, at"], &["k, j, n % 2 n, timestamp_seconds(j * 10) at"])
    }

    fn distinct(&mut self, input: &Relation) -> Relation {
        let columns = self.coarse_columns();
        input.then(format!("SELECT DISTINCT {columns} FROM {}", input.sql))
    }

    fn set_operation(&mut self, left: &Relation, depth: usize) -> Relation {
        let right = self.other(depth);
        let operator = self.pick(&["UNION ALL", "UNION"], &["INTERSECT", "EXCEPT", "INTERSECT ALL", "EXCEPT ALL"]);
        let columns = self.coarse_columns();
        Relation {
            sql: format!("(SELECT {columns} FROM {} {operator} SELECT {columns} FROM {})", left.sql, right.sql),
            factors: left.factors.max(right.factors),
        }
    }

    fn time_bound(&mut self) -> &'static str {
        self.pick(
            &[
                "r.at BETWEEN l.at AND l.at + INTERVAL 10 SECONDS",
                "r.at > l.at - INTERVAL 8 SECONDS AND r.at < l.at + INTERVAL 8 SECONDS",
                "l.at >= r.at + INTERVAL 2 SECONDS AND l.at - INTERVAL 20 SECONDS <= r.at",
                "l.at - r.at BETWEEN INTERVAL -4 SECONDS AND INTERVAL 6 SECONDS",
                "l.at = r.at",
            ],
            &["true", "true", "true", "l.at <= r.at", "l.at < r.at + INTERVAL 4 SECONDS"],
        )
    }

    fn condition(&mut self, time: &str) -> String {
        let keys =
            self.draws.pick(&["l.k = r.k", "l.k = r.k", "l.k <=> r.k", "l.j = r.k", "l.k = r.k AND l.j = r.j", "true"]);
        let mut rest = self.draws.pick(&["true", "true", "true", "l.n <= r.n", "l.n > 0", "r.n <> 1"]);
        if keys == "true" && time == "true" {
            rest = "l.n > r.n + 2";
        }
        Vec::from_iter([keys, time, rest].into_iter().filter(|part| *part != "true")).join(" AND ")
    }

    fn join(&mut self, mut left: Relation, depth: usize) -> Relation {
        let mut right = self.other(depth);
        let mut kind = self.draws.pick(&["INNER", "INNER", "LEFT", "LEFT", "RIGHT", "FULL", "SEMI", "ANTI"]);
        if left.factors + right.factors > 3 {
            kind = self.draws.pick(&["SEMI", "ANTI"]);
        }
        let mut time = "at";
        let mut bound = self.time_bound();
        if self.draws.one_in(4) {
            let window = self.draws.pick(WINDOWS);
            for side in [&mut left, &mut right] {
                *side = side.then(format!("SELECT *, {window} w FROM {}", side.sql));
            }
            bound = self.draws.pick(&["l.w = r.w", "l.w.end = r.w.end", "l.w.start = r.w.start"]);
            time = "w.end";
        }
        let from = format!("{} l {kind} JOIN {} r ON {}", left.sql, right.sql, self.condition(bound));
        if matches!(kind, "SEMI" | "ANTI") {
            return left.then(format!("SELECT k, j, n, {time} at FROM {from}"));
        }
        let columns = self.draws.pick(&[
            "l.k, r.j, coalesce(l.n, 5) + 2 * coalesce(r.n, 7) n",
            "r.k, l.n j, r.n",
            "coalesce(l.k, r.k) k, l.j, r.n - l.n n",
        ]);
        let side = self.draws.pick(if kind == "RIGHT" { &["r", "r", "l"] } else { &["l", "l", "r"] });
        self.makes_null_times |= matches!((kind, side), ("FULL", _) | ("LEFT", "r") | ("RIGHT", "l"));
        Relation {
            sql: format!("(SELECT {columns}, {side}.{time} at FROM {from})"),
            factors: left.factors + right.factors,
        }
    }

    fn subquery(&mut self, left: &Relation, depth: usize) -> Relation {
        let right = self.other(depth);
        let query = self.pick(
            &[
                "SELECT * FROM $l l WHERE EXISTS (SELECT 1 FROM $r r WHERE $on)",
                "SELECT * FROM $l l WHERE NOT EXISTS (SELECT 1 FROM $r r WHERE $on)",
            ],
            &[
                "SELECT * FROM $l l WHERE n IN (SELECT n FROM $r r WHERE j = 1)",
                "SELECT * FROM $l l WHERE n NOT IN (SELECT n FROM $r r WHERE j = 1 AND k = 1)",
                "SELECT * FROM $l l WHERE n NOT IN (SELECT n FROM $r r WHERE r.k = l.k)",
                "SELECT * FROM $l l WHERE (k, j) IN (SELECT j, n FROM $r r)",
                "SELECT * FROM $l l WHERE j = 0 OR EXISTS (SELECT 1 FROM $r r WHERE r.n = l.n)",
                "SELECT * FROM $l l WHERE n >= (SELECT max(n) - 2 FROM $r r)",
                "SELECT k, j, (SELECT count(*) FROM $r r WHERE r.k = l.k) n, at FROM $l l",
                "SELECT k, (SELECT sum(n) FROM $r r) j, n, at FROM $l l",
                "SELECT * FROM $l l WHERE n = (SELECT min(n) FROM $r r WHERE r.k = l.k)",
            ],
        );
        let bound = self.time_bound();
        left.then(query.replace("$on", &self.condition(bound)).replace("$l", &left.sql).replace("$r", &right.sql))
    }
}
