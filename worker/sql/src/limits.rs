//! The limits that keep a query from exhausting the stack or the memory. `docs/sql.md` states them.

/// The longest text of one query or view.
pub const MAX_QUERY_BYTES: usize = 1 << 20;
/// How deep expressions, subqueries and views may be nested. Each operator in a chain counts as a level.
pub const MAX_NESTING: usize = 256;
/// How many expressions and columns a query may have, once its views and `*` are written out.
pub const MAX_EXPRESSIONS: usize = 200_000;
/// How many tables, views and subqueries a query may refer to, once its views are written out.
pub const MAX_RELATIONS: usize = 2_000;
/// How many parts an expression may have for its alias to be used again in the same `SELECT`.
pub const MAX_ALIAS_PARTS: usize = 1_000;
/// How many fields one type may have, with all those nested in it.
pub const MAX_TYPE_FIELDS: usize = 20_000;
/// How many sliding windows may hold one row.
pub const MAX_WINDOWS_PER_ROW: i64 = 10_000;
/// How many sets `ROLLUP`, `CUBE` and `GROUPING SETS` may stand for.
pub const MAX_GROUPING_SETS: usize = 4_096;
/// How many keys a `GROUP BY` with grouping sets may have. `grouping_id()` has a bit for each.
pub const MAX_KEYS_IN_SETS: usize = 64;
/// The longest array that `array_sort` sorts with a lambda, which it calls for every pair.
pub const MAX_SORTED_WITH_LAMBDA: usize = 1_000;
/// How many rows `range()` may have.
pub const MAX_RANGE_ROWS: usize = 1_000_000;
/// How many rows a join or a generator may make at once.
pub const MAX_ROWS: usize = 50_000_000;
/// How many bytes the rows may take that are made of one record, or of a batch that cannot be cut short.
pub const MAX_BATCH_BYTES: usize = 2 << 30;
/// The stack for planning, enough for the deepest query in a debug build. Untouched pages cost nothing.
pub const STACK_BYTES: usize = 64 << 20;
/// The stack that one step or one kernel may use. A run that has less left goes on in a new one.
pub const STEP_STACK_BYTES: usize = 4 << 20;

/// The largest group key together with the values that an aggregate keeps of one row, and the largest `collect_set`.
pub const MAX_STATE_VALUE_BYTES: usize = 200 << 10;

/// The largest row, with its key, that one stage sends to the next. With its framing it fits Kafka's default limit of
/// 1 MB for a record.
pub const MAX_SHUFFLED_BYTES: usize = 900 << 10;

/// How many operators with state a query on a stream may have.
pub const MAX_OPERATORS: usize = 64;
