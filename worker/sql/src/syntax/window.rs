//! `OVER` and the `WINDOW` clause.

use std::rc::Rc;

use super::ast::{Frame, FrameBound, NamedWindow, Over, WindowSpec};
use super::cursor::Parser;
use super::query::CLAUSES;
use crate::error::{PlanErrorAt, PlanResult};

impl Parser<'_> {
    /// The `OVER` after a call. Without a window after it, the word is an alias.
    pub fn over(&mut self) -> PlanResult<Option<Over>> {
        let has_window = self.is(1, "(") || self.is_name(1) && !self.is_any(1, CLAUSES);
        if has_window { self.after("OVER", Self::window) } else { Ok(None) }
    }

    /// Adds the windows of a `WINDOW` clause, if one is next.
    pub fn window_clause(&mut self, windows: &mut Vec<NamedWindow>) -> PlanResult<()> {
        let mut more = self.eat("WINDOW");
        while more {
            let at = self.at();
            let name = self.name()?;
            if windows.iter().any(|other| other.name.eq_ignore_ascii_case(&name)) {
                return Err(PlanErrorAt::new(at, format!("[INVALID_SQL_SYNTAX] WINDOW names `{name}` twice")));
            }
            self.expect("AS")?;
            let Some(spec) = self.window()?.spec(windows).cloned() else {
                return Err(PlanErrorAt::new(
                    at,
                    format!("`{name}` must stand for a window that is defined before it"),
                ));
            };
            windows.push(NamedWindow { name, spec });
            more = self.eat(",");
        }
        Ok(())
    }

    fn window(&mut self) -> PlanResult<Over> {
        if self.is_name(0) {
            return self.name().map(Over::Named);
        }
        self.parenthesised(|parser| {
            if parser.is_name(0) && parser.is(1, ")") {
                return parser.name().map(Over::Named);
            }
            let mut spec = WindowSpec { partition_by: Vec::new(), order_by: Vec::new(), frame: None };
            if parser.eat_any(&["PARTITION BY", "DISTRIBUTE BY"]).is_some() {
                spec.partition_by = parser.list(Self::expression)?;
            }
            if parser.eat_any(&["ORDER BY", "SORT BY"]).is_some() {
                spec.order_by = parser.list(Self::ordering)?;
            }
            spec.frame = parser.frame()?;
            Ok(Over::Spec(Rc::new(spec)))
        })
    }

    fn frame(&mut self) -> PlanResult<Option<Frame>> {
        let at = self.at();
        let Some(unit) = self.eat_any(&["ROWS", "RANGE"]) else { return Ok(None) };
        let has_end = self.eat("BETWEEN");
        let start = self.frame_bound()?;
        let mut end = FrameBound::CurrentRow;
        if has_end {
            self.expect("AND")?;
            end = self.frame_bound()?;
        }
        Ok(Some(Frame { at, is_range: unit == "RANGE", start, end }))
    }

    fn frame_bound(&mut self) -> PlanResult<FrameBound> {
        match self.eat_any(&["UNBOUNDED PRECEDING", "UNBOUNDED FOLLOWING", "CURRENT ROW"]) {
            Some("UNBOUNDED PRECEDING") => return Ok(FrameBound::UnboundedPreceding),
            Some("UNBOUNDED FOLLOWING") => return Ok(FrameBound::UnboundedFollowing),
            Some(_) => return Ok(FrameBound::CurrentRow),
            None => {}
        }
        let offset = self.expression()?;
        match self.eat_any(&["PRECEDING", "FOLLOWING"]) {
            Some("PRECEDING") => Ok(FrameBound::Preceding(offset)),
            Some(_) => Ok(FrameBound::Following(offset)),
            None => Err(self.expected("`PRECEDING` or `FOLLOWING`")),
        }
    }
}
