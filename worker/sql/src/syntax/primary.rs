//! The expressions between operators: names, calls, `CASE`, `CAST` and the functions with a syntax of their own.

use lockstep_sql_types::schema::parse_type_prefix;

use super::ast::{Call, Expr, ExprKind};
use super::cursor::Parser;
use crate::error::{PlanErrorAt, PlanResult};

const TIME_UNITS: &[&str] =
    &["YEAR", "QUARTER", "MONTH", "WEEK", "DAY", "DAYOFYEAR", "HOUR", "MINUTE", "SECOND", "MILLISECOND", "MICROSECOND"];

impl Parser<'_> {
    pub fn primary(&mut self) -> PlanResult<Expr> {
        let at = self.at();
        let kind = if let Some(literal) = self.literal()? {
            ExprKind::Literal(literal)
        } else if let Some(parameters) = self.lambda_parameters()? {
            ExprKind::Lambda(parameters, Box::new(self.expression()?))
        } else if self.is_parenthesised_query() {
            ExprKind::Subquery(Box::new(self.parenthesised(Self::query)?))
        } else if self.is(0, "(") {
            let mut items = self.parenthesised(|parser| parser.list(Self::item))?;
            return Ok(if items.len() == 1 { items.remove(0) } else { Expr::call(at, "struct", items) });
        } else if self.is(1, "(") && self.is_query(2) && self.eat("EXISTS") {
            ExprKind::Exists(Box::new(self.parenthesised(Self::query)?))
        } else if self.eat("CASE") {
            self.case()?
        } else if self.is_name(0) && self.is(1, "(") {
            return self.call();
        } else if self.is(0, "*") || self.is_name(0) && !self.is_any(0, &["FROM", "WHERE", "SELECT"]) || self.is(1, ",")
        {
            self.dotted_name()?
        } else {
            return Err(self.expected("an expression"));
        };
        Ok(Expr { at, kind })
    }

    fn lambda_parameters(&mut self) -> PlanResult<Option<Vec<String>>> {
        let mut last = 1;
        while self.is(0, "(") && self.is_name(last) && self.is(last + 1, ",") {
            last += 2;
        }
        let parameters = if self.is_name(0) && self.is(1, "->") {
            vec![self.name()?]
        } else if last > 1 && self.is(last + 1, ")") && self.is(last + 2, "->") {
            self.names()?
        } else {
            return Ok(None);
        };
        self.expect("->")?;
        Ok(Some(parameters))
    }

    fn dotted_name(&mut self) -> PlanResult<ExprKind> {
        let mut parts = Vec::new();
        while !self.eat("*") {
            parts.push(self.name()?);
            if !self.eat(".") {
                return Ok(ExprKind::Name(parts));
            }
        }
        let mut except = Vec::new();
        if self.is(1, "(") && !self.is_query(2) && self.eat("EXCEPT") {
            except = self.parenthesised(|parser| parser.list(Self::expression))?;
        }
        Ok(ExprKind::Star { qualifier: parts, except })
    }

    fn case(&mut self) -> PlanResult<ExprKind> {
        let subject = if self.is(0, "WHEN") { None } else { Some(Box::new(self.expression()?)) };
        let mut branches = Vec::new();
        while branches.is_empty() || self.is(0, "WHEN") {
            self.expect("WHEN")?;
            let condition = self.expression()?;
            self.expect("THEN")?;
            branches.push((condition, self.expression()?));
        }
        let otherwise = self.after("ELSE", Self::expression)?.map(Box::new);
        self.expect("END")?;
        Ok(ExprKind::Case { subject, branches, otherwise })
    }

    /// Reads a type, and casts `value` to it.
    pub fn cast_to(&mut self, at: usize, value: Expr, lenient: bool) -> PlanResult<Expr> {
        let (to, span) = if self.eat("INTERVAL") {
            let span = self.span()?;
            (span.data_type(), Some(span))
        } else {
            let start = self.at();
            let (to, rest) =
                parse_type_prefix(&self.sql[start..]).map_err(|message| PlanErrorAt::new(start, message))?;
            while self.at() < self.sql.len() - rest.len() {
                self.skip(1);
            }
            (to, None)
        };
        Ok(Expr { at, kind: ExprKind::Cast { value: Box::new(value), to, span, lenient } })
    }

    fn call(&mut self) -> PlanResult<Expr> {
        let at = self.at();
        let name = self.name()?.to_lowercase();
        if name == "cast" || name == "try_cast" {
            return self.parenthesised(|parser| {
                let value = parser.expression()?;
                parser.expect("AS")?;
                parser.cast_to(at, value, name == "try_cast")
            });
        }
        let mut call = Call::new(name, Vec::new());
        self.parenthesised(|parser| parser.arguments(&mut call))?;
        self.refuse(&["WITHIN GROUP"])?;
        if self.eat("FILTER ( WHERE") {
            call.filter = Some(Box::new(self.expression()?));
            self.expect(")")?;
        }
        call.ignore_nulls |= self.eat_any(&["IGNORE NULLS", "RESPECT NULLS"]) == Some("IGNORE NULLS");
        call.over = self.over()?;
        Ok(Expr { at, kind: ExprKind::Call(call) })
    }

    fn arguments(&mut self, call: &mut Call) -> PlanResult<()> {
        if self.is(0, ")") {
            return Ok(());
        }
        let has_unit = self.is_any(0, TIME_UNITS) && self.is(1, ",") && self.commas_in_call() == 2;
        match call.name.trim_end_matches("_outer") {
            "explode" | "posexplode" => self.eat("collection =>"),
            "inline" => self.eat("input =>"),
            _ => false,
        };
        let first = match &*call.name {
            "struct" => return self.list(Self::item).map(|items| call.arguments = items),
            "trim" => return self.trim(call),
            "extract" if self.is(1, "FROM") => self.word_as_text()?,
            "position" => self.nested(Self::value)?,
            "timestampadd" | "dateadd" | "date_add" if has_unit => {
                call.name = "timestampadd".to_owned();
                self.word_as_text()?
            }
            "timestampdiff" | "datediff" | "date_diff" | "timediff" if has_unit => {
                call.name = "timestampdiff".to_owned();
                self.word_as_text()?
            }
            _ => {
                call.distinct = !self.is_any(1, &[")", ","]) && self.eat_any(&["DISTINCT", "ALL"]) == Some("DISTINCT");
                self.expression()?
            }
        };
        call.arguments.push(first);
        let separators: &[&str] = match &*call.name {
            "extract" => &["FROM"],
            "position" => &["IN"],
            "substring" | "substr" => &["FROM", "FOR"],
            "overlay" => &["PLACING", "FROM", "FOR"],
            _ => &[],
        };
        while self.eat(",") || separators.get(call.arguments.len() - 1).is_some_and(|word| self.eat(word)) {
            call.arguments.push(self.expression()?);
        }
        if self.is(0, "=>") {
            return Err(PlanErrorAt::new(self.at(), "named arguments are not supported; give the arguments in order"));
        }
        call.ignore_nulls = self.eat("IGNORE NULLS");
        Ok(())
    }

    /// Counts the commas up to the call's closing parenthesis, since `day` may also be a column in `date_add(day, 1)`.
    fn commas_in_call(&self) -> usize {
        let mut depth = 0;
        let mut commas = 0;
        for ahead in (0..).take_while(|&ahead| *self.peek(ahead) != super::lexer::Token::End) {
            depth += i32::from(self.is(ahead, "(")) - i32::from(self.is(ahead, ")"));
            commas += usize::from(depth == 0 && self.is(ahead, ","));
            if depth < 0 {
                break;
            }
        }
        commas
    }

    fn trim(&mut self, call: &mut Call) -> PlanResult<()> {
        match if self.is_any(1, &[")", ","]) { None } else { self.eat_any(&["BOTH", "LEADING", "TRAILING"]) } {
            Some("LEADING") => call.name = "ltrim".to_owned(),
            Some("TRAILING") => call.name = "rtrim".to_owned(),
            _ => {}
        }
        self.eat("FROM");
        call.arguments.push(self.expression()?);
        if self.eat_any(&["FROM", ","]).is_some() {
            call.arguments.push(self.expression()?);
        }
        Ok(())
    }
}
