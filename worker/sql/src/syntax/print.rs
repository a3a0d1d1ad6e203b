//! Expressions as text: the names that Spark gives to columns, and the stable form that fingerprints use.

use arrow::array::AsArray;
use arrow::datatypes::{DataType, DurationMicrosecondType, IntervalYearMonthType};
use chrono_tz::Tz;
use lockstep_sql_types::{interval, text, types};

use super::ast::{Call, Expr, ExprKind, FrameBound, Literal, NamedWindow, Ordering, WindowSpec};

const INFIX: &[&str] = &["+", "-", "*", "/", "%", "div", "&", "|", "^", "=", "<=>", "<", "<=", ">", ">=", "and", "or"];
const BY_NAME: &[&str] = &["from_json", "from_avro", "from_protobuf"];

pub struct Printer<'a> {
    pub zone: Tz,
    /// Whether a dotted name starts with the name of a table, which is left out.
    pub is_qualified: &'a dyn Fn(&[String]) -> bool,
    /// Whether to write for a fingerprint. That form is stored in ledgers, and must never change.
    pub stable: bool,
    /// Whether to leave out the schemas of decoders that find fields by name, so that one may gain a field.
    pub without_schemas: bool,
    /// The windows that `OVER` can name. They are written out.
    pub windows: &'a [NamedWindow],
}

impl Printer<'_> {
    pub fn print(&self, expr: &Expr) -> String {
        match &expr.kind {
            ExprKind::Literal(literal) => self.literal(literal),
            ExprKind::Name(parts) => self.path(&parts[usize::from((self.is_qualified)(parts))..]),
            ExprKind::Star { .. } => "*".to_owned(),
            ExprKind::Field(value, name) => format!("{}.{}", self.print(value), self.name(name)),
            ExprKind::Call(call) => self.call(call),
            ExprKind::Cast { value, to, span, lenient } => {
                let to = span.map_or_else(|| types::sql_name(to), |span| format!("INTERVAL {span}"));
                let prefix = if *lenient && !self.stable { "TRY_" } else { "" };
                format!("{prefix}CAST({} AS {})", self.print(value), if self.stable { to.to_uppercase() } else { to })
            }
            ExprKind::Case { subject, branches, otherwise } => {
                let mut text = "CASE".to_owned();
                if let Some(subject) = subject {
                    text += &format!(" {}", self.print(subject));
                }
                for (condition, value) in branches {
                    text += &format!(" WHEN {} THEN {}", self.print(condition), self.print(value));
                }
                text + &otherwise.as_ref().map_or_else(String::new, |value| format!(" ELSE {}", self.print(value)))
                    + " END"
            }
            ExprKind::Subquery(_) => "scalarsubquery()".to_owned(),
            ExprKind::Exists(_) => "exists()".to_owned(),
            ExprKind::InQuery { value, negated, .. } => {
                format!("({} {}IN (listquery()))", self.print(value), if *negated { "NOT " } else { "" })
            }
            ExprKind::Lambda(parameters, body) => {
                let parameters: Vec<_> = parameters.iter().map(|name| self.name(name)).collect();
                format!("lambdafunction({}, {})", self.print(body), parameters.join(", "))
            }
            ExprKind::Aliased(value, names) => format!("{} AS {}", self.print(value), self.path(names)),
        }
    }

    fn name(&self, name: &str) -> String {
        if self.stable { types::quote_if_needed(&name.to_lowercase()) } else { name.to_owned() }
    }

    fn path(&self, parts: &[String]) -> String {
        parts.iter().map(|part| self.name(part)).collect::<Vec<_>>().join(".")
    }

    fn literal(&self, Literal { value, span }: &Literal) -> String {
        let mut out = String::new();
        let months = value.as_primitive_opt::<IntervalYearMonthType>().map(|months| i64::from(months.value(0)));
        let amount = months.or(value.as_primitive_opt::<DurationMicrosecondType>().map(|micros| micros.value(0)));
        match amount.zip(*span) {
            Some((amount, span)) if !self.stable => interval::write(amount, span, &mut out),
            _ => text::write_value(value, 0, self.zone, &mut out),
        }
        match value.data_type() {
            DataType::Null => "NULL".to_owned(),
            DataType::Utf8 if self.stable => format!("'{}'", out.replace('\\', "\\\\").replace('\'', "\\'")),
            DataType::Binary => format!("X'{}'", hex::encode_upper(value.as_binary::<i32>().value(0))),
            other if types::is_datetime(other) => format!("{} '{out}'", types::sql_name(other)),
            _ => out,
        }
    }

    fn call(&self, call: &Call) -> String {
        let shown = if self.without_schemas && BY_NAME.contains(&&*call.name) { 1 } else { usize::MAX };
        let arguments: Vec<String> = call.arguments.iter().take(shown).map(|argument| self.print(argument)).collect();
        let name = if self.stable { strict_name(&call.name) } else { &call.name };
        let text = match (name, &arguments[..]) {
            ("count", [all]) if all == "*" || all == "1" => {
                if self.stable { "count(*)" } else { "count(1)" }.to_owned()
            }
            (_, [first, rest @ ..]) if INFIX.contains(&name) => {
                let symbol = if name == "div" { name.to_owned() } else { name.to_uppercase() };
                let closed: String = rest.iter().map(|right| format!(" {symbol} {right})")).collect();
                format!("{}{first}{closed}", "(".repeat(rest.len()))
            }
            ("!=", [left, right]) => format!("(NOT ({left} = {right}))"),
            ("not", [value]) => format!("(NOT {value})"),
            ("negative", [value]) => format!("(- {value})"),
            ("positive", [value]) => format!("(+ {value})"),
            ("~", [value]) => format!("~{value}"),
            ("isnull", [value]) => format!("({value} IS NULL)"),
            ("isnotnull", [value]) => format!("({value} IS NOT NULL)"),
            ("[]", [value, index]) => format!("{value}[{index}]"),
            ("in", [value, list @ ..]) => format!("({value} IN ({}))", list.join(", ")),
            ("like", [value, pattern]) => format!("{value} LIKE {pattern}"),
            ("if", _) => format!("(IF({}))", arguments.join(", ")),
            _ => format!("{name}({}{})", if call.distinct { "DISTINCT " } else { "" }, arguments.join(", ")),
        };
        let text = match &call.filter {
            Some(filter) => format!("{text} FILTER (WHERE {})", self.print(filter)),
            None => text,
        };
        match call.over.as_ref().and_then(|over| over.spec(self.windows)) {
            Some(spec) if call.ignore_nulls => format!("{text} IGNORE NULLS OVER ({})", self.window(spec)),
            Some(spec) => format!("{text} OVER ({})", self.window(spec)),
            None => text,
        }
    }

    fn window(&self, spec: &WindowSpec) -> String {
        // A named window that uses itself would be written out for ever.
        let printer = Printer { windows: &[], ..*self };
        let mut parts = Vec::new();
        if !spec.partition_by.is_empty() {
            let keys: Vec<_> = spec.partition_by.iter().map(|key| printer.print(key)).collect();
            parts.push(format!("PARTITION BY {}", keys.join(", ")));
        }
        if !spec.order_by.is_empty() {
            let keys: Vec<_> = spec.order_by.iter().map(|key| printer.ordering(key)).collect();
            parts.push(format!("ORDER BY {}", keys.join(", ")));
        }
        if let Some(frame) = &spec.frame {
            let unit = if frame.is_range { "RANGE" } else { "ROWS" };
            parts.push(format!("{unit} BETWEEN {} AND {}", printer.bound(&frame.start), printer.bound(&frame.end)));
        }
        parts.join(" ")
    }

    fn ordering(&self, key: &Ordering) -> String {
        let direction = if key.descending { "DESC" } else { "ASC" };
        format!("{} {direction} NULLS {}", self.print(&key.value), if key.nulls_first { "FIRST" } else { "LAST" })
    }

    fn bound(&self, bound: &FrameBound) -> String {
        match bound {
            FrameBound::UnboundedPreceding => "UNBOUNDED PRECEDING".to_owned(),
            FrameBound::Preceding(offset) => format!("{} PRECEDING", self.print(offset)),
            FrameBound::CurrentRow => "CURRENT ROW".to_owned(),
            FrameBound::Following(offset) => format!("{} FOLLOWING", self.print(offset)),
            FrameBound::UnboundedFollowing => "UNBOUNDED FOLLOWING".to_owned(),
        }
    }
}

/// Switching to a `try_` function is how a bad record is mended, so it must not change a fingerprint.
pub fn strict_name(name: &str) -> &str {
    match name.strip_prefix("try_").unwrap_or(name) {
        "add" => "+",
        "subtract" => "-",
        "multiply" => "*",
        "divide" => "/",
        "mod" => "%",
        other => other,
    }
}
