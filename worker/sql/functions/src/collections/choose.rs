//! Choosing one of several arguments by comparing them.

use std::cmp::Ordering;

use lockstep_sql_types::{Bound, Call, Function, order, types};

use super::gather::pick_values;
use super::{common, comparable};
use crate::{BindResult, function};

pub fn all() -> Vec<Function> {
    vec![
        function("greatest(expr, ...)", "The greatest that is not null.", |call| extreme(call, Ordering::Greater)),
        function("least(expr, ...)", "The least that is not null.", |call| extreme(call, Ordering::Less)),
    ]
}

fn extreme(call: &Call, better: Ordering) -> BindResult {
    call.expect_count(2..=usize::MAX)?;
    let value = comparable(call, &call.data_types())?;
    Ok(Bound::new(vec![value.clone(); call.arguments.len()], value, move |columns, context| {
        let sources: Vec<_> = columns.iter().map(|column| &column.array).collect();
        let keys = sources.iter().map(|source| order::keys(source)).collect::<Result<Vec<_>, _>>()?;
        let key = |(source, at): (usize, usize)| keys[source].row(at);
        pick_values(context, &sources, |row| {
            let present = columns.iter().enumerate().filter(|(_, column)| !column.is_null(row));
            let picks = present.map(|(source, column)| (source, column.index(row)));
            Ok(picks.reduce(|best, next| if key(next).cmp(&key(best)) == better { next } else { best }))
        })
    }))
}

/// `decode(expr, search, result, ...[, default])`, in which null equals null.
pub fn choose(call: &Call) -> BindResult {
    let count = call.arguments.len();
    let (compared, results): (Vec<_>, Vec<_>) = (0..count).partition(|at| *at == 0 || at % 2 == 1 && at + 1 < count);
    let common_of =
        |indices: &[usize]| common(call, &Vec::from_iter(indices.iter().map(|at| call.data_type(*at).clone())));
    let key = comparable(call, &[common_of(&compared)?])?;
    let result = common_of(&results)?;
    // A default that is left out is a null string, and widens the result as any string does.
    let result = if count % 2 == 1 { common(call, &[result, types::STRING])? } else { result };
    let arguments = (0..count).map(|at| if compared.contains(&at) { key.clone() } else { result.clone() }).collect();
    Ok(Bound::new(arguments, result, move |columns, context| {
        let tests = compared[1..].iter().map(|at| order::comparator(&columns[0].array, &columns[*at].array));
        let tests = tests.collect::<Result<Vec<_>, _>>()?;
        pick_values(context, &Vec::from_iter(results.iter().map(|at| &columns[*at].array)), |row| {
            let mut searches = tests.iter().zip(&compared[1..]);
            let hit = searches.position(|(test, at)| test(columns[0].index(row), columns[*at].index(row)).is_eq());
            let chosen = hit.unwrap_or(tests.len());
            Ok(results.get(chosen).map(|at| (chosen, columns[*at].index(row))))
        })
    }))
}
