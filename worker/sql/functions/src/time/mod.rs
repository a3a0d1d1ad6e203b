//! Functions of dates and timestamps.

mod arithmetic;
mod calendar;
mod fields;
mod make;
mod patterns;
mod truncate;

pub use calendar::{add_months, add_steps};
use lockstep_sql_types::time::Zone;
use lockstep_sql_types::{Call, Function, RowResult, types};

use crate::BindResult;
use crate::limits::excerpt;
use crate::retype::Retype;

pub fn all() -> Vec<Function> {
    let groups = [arithmetic::all(), fields::all(), make::all(), patterns::all(), truncate::all()];
    groups.into_iter().flatten().collect()
}

/// Binds a function of timestamps that is given the zone to read them in. If the arguments at `indices` are all
/// `TIMESTAMP_NTZ` they are left so, and read in a zone with no offset.
fn in_zone(call: &Call, indices: &[usize], bind: impl FnOnce(Zone) -> BindResult) -> BindResult {
    if indices.iter().any(|index| *call.data_type(*index) != types::TIMESTAMP_NTZ) {
        return bind(call.zone.into());
    }
    let bound = indices
        .iter()
        .fold(bind(Zone::Fixed(0))?, |bound, index| bound.with_argument_type(*index, types::TIMESTAMP_NTZ));
    Ok(if bound.returns == types::timestamp() { bound.with_return_type(types::TIMESTAMP_NTZ) } else { bound })
}

/// A row's result, where `None` means that the arithmetic overflowed.
fn in_range<T>(value: Option<T>) -> RowResult<T> {
    value.map(Some).ok_or_else(|| "[DATETIME_OVERFLOW] the result is out of the range of its type".to_owned())
}

fn parse_zone(name: &str) -> Result<Zone, String> {
    Zone::parse(name).ok_or_else(|| {
        format!(
            "[INVALID_TIMEZONE] {} is not a region such as 'Europe/Paris' or an offset such as '+01:00'",
            excerpt(name)
        )
    })
}
