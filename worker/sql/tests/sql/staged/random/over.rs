//! Draws the parts of a query that order rows: `OVER`, and `ORDER BY ... LIMIT`.

use super::queries::{CALLS, Queries, Relation};

/// Only equal rows tie in these.
const TOTAL_ORDERS: &[&str] = &["at DESC, k, j, n", "n DESC, at, k, j", "n NULLS LAST, j DESC, k, at", "at, k, j, n"];

/// The rows of a window, and how they are divided and ordered.
struct Window {
    input: Relation,
    partition_by: &'static str,
    /// The output's `at`.
    time: &'static str,
    /// The first sort key, if the query is to be bounded by that. No frame may then look ahead.
    by_time: Option<&'static str>,
}

impl Queries<'_> {
    fn window(&mut self, input: &Relation) -> Window {
        let partition_by = self.draws.pick(&["PARTITION BY k ", "PARTITION BY j ", "PARTITION BY j, k ", ""]);
        let mut window = Window { input: input.clone(), partition_by, time: "at", by_time: None };
        match self.pick(&["time", "time", "window"], &["any"]) {
            // Where nulls come first, a record with no time is late.
            "time" if self.has_null_times || self.draws.one_in(4) => window.by_time = Some("at NULLS LAST"),
            "time" => window.by_time = Some("at"),
            "window" => {
                window.input = self.with_window(input);
                window.partition_by = self.draws.pick(&["PARTITION BY w ", "PARTITION BY k, w.end "]);
                window.time = "w.end";
            }
            _ => {}
        }
        window
    }

    fn total_order(&mut self, window: &Window) -> String {
        match (window.by_time, self.draws.pick(TOTAL_ORDERS)) {
            (Some(time), _) => format!("{time}, k, j, n"),
            (None, "at, k, j, n") if self.has_null_times => "at NULLS LAST, k, j, n".to_owned(),
            (None, order) => order.to_owned(),
        }
    }

    fn order_with_ties(&mut self, window: &Window) -> &'static str {
        window.by_time.unwrap_or(self.draws.pick(&["n", "n DESC", "at DESC", "at NULLS LAST", "n DESC NULLS FIRST"]))
    }

    /// A frame whose bounds are 1 or 3 steps away. `offset` writes such a distance.
    fn frame(&mut self, unit: &str, window: &Window, offset: impl Fn(usize) -> String) -> String {
        let bounds = [
            "UNBOUNDED PRECEDING".to_owned(),
            format!("{} PRECEDING", offset(3)),
            format!("{} PRECEDING", offset(1)),
            "CURRENT ROW".to_owned(),
            format!("{} FOLLOWING", offset(1)),
            format!("{} FOLLOWING", offset(3)),
            "UNBOUNDED FOLLOWING".to_owned(),
        ];
        let allowed = if window.by_time.is_some() { 4 } else { bounds.len() };
        let start = self.draws.below(allowed.min(bounds.len() - 1));
        let end = start.max(1) + self.draws.below(allowed - start.max(1));
        format!("{unit} BETWEEN {} AND {}", bounds[start], bounds[end])
    }

    /// A function of the places of rows.
    fn by_rows(&mut self, window: &Window, over: &str) -> String {
        let frame = self.frame("ROWS", window, |rows| rows.to_string());
        let looks_back = ["row_number()", "lag(n)", "lag(n, 2, -1)"];
        let looks_anywhere = ["lead(n)", "lead(n, 2, j)", "lag(n) IGNORE NULLS", "lead(n) IGNORE NULLS", "ntile(3)"];
        let values = ["first(n)", "last(n)", "first(n, true)", "last(n, true)"];
        match self.draws.below(if window.by_time.is_some() { 3 } else { 6 }) {
            0 => format!("{} OVER ({over})", self.draws.pick(&looks_back)),
            1 => format!("{} OVER ({over} {frame})", self.draws.pick(CALLS)),
            2 => format!("{} OVER ({over} {frame})", self.draws.pick(&values)),
            3 => format!("{} OVER ({over})", self.draws.pick(&looks_anywhere)),
            4 => format!("nth_value(n, 2){} OVER ({over} {frame})", self.draws.pick(&["", " IGNORE NULLS"])),
            _ => format!("hash(collect_list(n) OVER ({over} {frame})) % 9"),
        }
    }

    /// A function that is the same for rows that tie.
    fn by_range(&mut self, window: &Window, order: &str) -> String {
        let over = format!("{}ORDER BY {order}", window.partition_by);
        let offset = |steps: usize| match order.starts_with("at") {
            true => format!("INTERVAL {} SECONDS", 4 * steps),
            false => steps.to_string(),
        };
        let frame = self.frame("RANGE", window, offset);
        let call = self.draws.pick(CALLS);
        match self.draws.below(if window.by_time.is_some() { 4 } else { 6 }) {
            0 => format!("{} OVER ({over})", self.draws.pick(&["rank()", "dense_rank()"])),
            1 => format!("{call} OVER ({over})"),
            2 | 3 => format!("{call} OVER ({over} {frame})"),
            4 => format!("{call} OVER ({})", window.partition_by),
            _ => format!("floor({} OVER ({over}) * 7 + 0.01234)", self.draws.pick(&["percent_rank()", "cume_dist()"])),
        }
    }

    pub fn over(&mut self, input: &Relation) -> Relation {
        let window = self.window(input);
        let [first, second] = if self.draws.one_in(2) {
            let order = self.order_with_ties(&window);
            [(); 2].map(|()| self.by_range(&window, order))
        } else {
            let over = format!("{}ORDER BY {}", window.partition_by, self.total_order(&window));
            [(); 2].map(|()| self.by_rows(&window, &over))
        };
        let second = if self.draws.one_in(2) { &second } else { "j" };
        window.input.then(format!("SELECT k, {second} j, {first} n, {} at FROM {}", window.time, window.input.sql))
    }

    pub fn ranking(&mut self, input: &Relation) -> Relation {
        let window = self.window(input);
        let mut order = self.total_order(&window);
        let from = &input.sql;
        match self.pick(&["rank"], &["rank", "limit", "latest"]) {
            "limit" => {
                let limit =
                    self.draws.pick(&["LIMIT 3", "LIMIT 1", "LIMIT 4 OFFSET 2", "LIMIT 1 OFFSET 1", "OFFSET 3"]);
                return input.then(format!("SELECT * FROM {from} ORDER BY {order} {limit}"));
            }
            // A row with no `n` deletes its key.
            "latest" => {
                let ranked =
                    format!("SELECT *, row_number() OVER (PARTITION BY k ORDER BY at DESC, j, n) r FROM {from}");
                return input.then(format!("SELECT k, j, n, at FROM ({ranked}) WHERE r = 1 AND n IS NOT NULL"));
            }
            _ => {}
        }
        let function = self.draws.pick(&["row_number", "row_number", "rank", "dense_rank"]);
        if function != "row_number" {
            order = self.order_with_ties(&window).to_owned();
        }
        let Window { input, partition_by, time, .. } = window;
        let ranked = format!("SELECT *, {function}() OVER ({partition_by}ORDER BY {order}) r FROM {}", input.sql);
        let limit = self.draws.pick(&["r = 1", "r <= 2", "r < 4", "r = 2", "3 >= r AND n > 0"]);
        let second = self.draws.pick(&["r j", "j"]);
        input.then(format!("SELECT k, {second}, n, {time} at FROM ({ranked}) WHERE {limit}"))
    }
}
