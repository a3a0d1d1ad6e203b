//! The functions that look only at the outermost level of a document.

use arrow::datatypes::DataType;
use lockstep_sql_types::{Bound, Call, Inputs, KernelError, Nullable, Rest, Str, types};

use super::FIXED_SYNTAX;
use super::copy::copy_unquoted;
use super::lexer::{SyntaxError, Token};
use super::scanner::Scanner;
use crate::builder::Builder;
use crate::kernel::expect_strings;
use crate::malformed::check_size;

pub(super) fn bind_array_length(call: &Call) -> Result<Bound, KernelError> {
    bind_outermost(call, types::INT, Token::StartArray, |scanner, out| {
        let mut length = 0;
        while scanner.advance_until(Token::EndArray)? {
            scanner.skip_children()?;
            length += 1;
        }
        out.push_i32(length);
        Ok(())
    })
}

pub(super) fn bind_keys(call: &Call) -> Result<Bound, KernelError> {
    bind_outermost(call, types::array(types::STRING), Token::StartObject, |scanner, out| {
        while scanner.advance_until(Token::EndObject)? {
            out.child(0).push_bytes(scanner.name().unwrap_or_default().as_bytes());
            scanner.advance()?;
            scanner.skip_children()?;
        }
        out.close_row();
        Ok(())
    })
}

/// Binds a function of a document that opens with `opening`. Any other text gives null.
fn bind_outermost(
    call: &Call,
    returns: DataType,
    opening: Token,
    push: fn(&mut Scanner, &mut Builder) -> Result<(), SyntaxError>,
) -> Result<Bound, KernelError> {
    expect_strings(call, call.arguments.len())?;
    Ok(Bound::new(call.expect::<(Str,)>()?, returns.clone(), move |columns, context| {
        let arguments = <(Str,)>::readers(columns)?;
        let mut out = Builder::new(&returns, context.rows)?;
        let mut scanner = Scanner::new(FIXED_SYNTAX);
        for row in 0..context.rows {
            let json = context.report(row, within_limit(<(Str,)>::read(&arguments, row).map(|(json,)| json)));
            if !json.is_some_and(|json| scanner.start(json) == Ok(opening) && push(&mut scanner, &mut out).is_ok()) {
                out.truncate(row);
                out.push_null();
            }
        }
        Ok(out.finish()?)
    }))
}

fn within_limit(json: Option<&str>) -> Result<Option<&str>, String> {
    if let Some(json) = json {
        check_size(json)?;
    }
    Ok(json)
}

pub(super) fn bind_tuple(call: &Call) -> Result<Bound, KernelError> {
    type Arguments = (Nullable<Str>, Rest<Str>);
    call.expect_count(2..=usize::MAX)?;
    expect_strings(call, call.arguments.len())?;
    let returns = types::structure((0..call.arguments.len() - 1).map(|index| (format!("c{index}"), types::STRING)));
    Ok(Bound::new(call.expect::<Arguments>()?, returns.clone(), move |columns, context| {
        let arguments = Arguments::readers(columns)?;
        let mut out = Builder::new(&returns, context.rows)?;
        let mut scanner = Scanner::new(FIXED_SYNTAX);
        let mut value = String::new();
        for row in 0..context.rows {
            let (json, names) = Arguments::read(&arguments, row).unwrap_or_default();
            if let Some(json) = context.report(row, within_limit(json))
                && scanner.start(json) == Ok(Token::StartObject)
                && push_named(&mut scanner, &names, &mut value, &mut out).is_err()
            {
                out.truncate(row);
            }
            out.close_row();
        }
        Ok(out.finish()?)
    }))
}

fn push_named(
    scanner: &mut Scanner,
    names: &[Option<&str>],
    value: &mut String,
    out: &mut Builder,
) -> Result<(), SyntaxError> {
    let row = out.len();
    while scanner.advance_until(Token::EndObject)? {
        let name = scanner.name();
        let wanted = names.iter().find(|wanted| **wanted == name);
        if scanner.advance()? == Token::Null || wanted.is_none() {
            scanner.skip_children()?;
            continue;
        }
        value.clear();
        copy_unquoted(scanner, value)?;
        for (column, _) in out.children().iter_mut().zip(names).filter(|(_, name)| Some(*name) == wanted) {
            column.truncate(row);
            column.push_bytes(value.as_bytes());
        }
    }
    Ok(())
}
