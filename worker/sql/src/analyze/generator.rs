//! The functions that make several rows or columns of one value.

use lockstep_sql_types::types;

use super::Analyzer;
use super::lambda::element_type;
use super::scope::{NamedExpr, Scope};
use super::special::{GENERATORS, check_count};
use crate::error::{PlanErrorAt, PlanResult};
use crate::expr::{ColumnId, ColumnIds, Expr};
use crate::lineage;
use crate::plan::{Explode, Plan, Step};
use crate::syntax::ast;

/// A generator that is not yet in a plan. Its columns read only `element` and `position`.
pub struct Generator {
    pub input: Expr,
    pub element: ColumnId,
    /// `None` if `input` is itself the one element.
    pub position: Option<ColumnId>,
    pub outer: bool,
}

impl Analyzer<'_> {
    /// A generator and its columns, or `None` if the expression is not one.
    pub(super) fn generator(
        &mut self,
        expr: &ast::Expr,
        names: &[String],
        scope: &mut Scope,
    ) -> PlanResult<Option<(Generator, Vec<NamedExpr>)>> {
        let at = expr.at;
        let Some(call) = expr.as_call().filter(|call| GENERATORS.contains(&&*call.name)) else { return Ok(None) };
        check_count(at, call)?;
        let values: Vec<Expr> = self.operands(&call.arguments, scope)?.into_iter().map(|(_, value)| value).collect();
        let element = self.new_id();
        let position = self.new_id();
        self.definition_hashes.insert(element, lineage::hash(&self.definition(expr, scope), []));
        let (name, outer) = call.name.strip_suffix("_outer").map_or((&*call.name, false), |name| (name, true));
        let (generator, mut columns) = if name == "json_tuple" {
            let input = self.function(at, name, values)?;
            let columns = self.fields(at, &input.stored_as(element))?;
            (Generator { input, element, position: None, outer }, columns)
        } else {
            let Ok([input]) = <[Expr; 1]>::try_from(values) else {
                return Err(PlanErrorAt::new(at, format!("[WRONG_NUM_ARGS] {name} takes one argument")));
            };
            let is_map = name != "inline" && types::entry_of(&input.data_type).is_some();
            let input = if is_map { self.entries(at, name, input)? } else { input };
            let value = Expr::column(element, element_type(at, name, &input)?);
            let columns =
                if is_map || name == "inline" { self.fields(at, &value)? } else { vec![NamedExpr::new("col", value)] };
            (Generator { input, element, position: Some(position), outer }, columns)
        };
        if name == "posexplode" {
            columns.insert(0, NamedExpr::new("pos", Expr::column(position, types::INT)));
        }
        super::from::rename(at, "UDTF_ALIAS_NUMBER_MISMATCH", &mut columns, names)?;
        Ok(Some((generator, columns)))
    }

    pub(super) fn generate(
        &mut self,
        plan: &mut Plan,
        Generator { input, element, position, outer }: Generator,
    ) -> PlanResult<()> {
        let input = self.join_subqueries(plan, input)?;
        let step = match position {
            Some(position) => Step::Explode(Explode {
                array: self.materialize(plan, input),
                position,
                element,
                outer,
                carried: ColumnIds::new(),
            }),
            None => Step::Compute(element, input),
        };
        plan.steps.push(step);
        Ok(())
    }
}
