//! `schema_of_json`.

use std::collections::BTreeMap;

use arrow::datatypes::{DataType, Fields};
use lockstep_sql_types::{Bound, Call, KernelError, Str, types};

use super::lexer::Token;
use super::scanner::Scanner;
use crate::options::Options;

/// The deepest document whose schema is worked out.
const MAX_DEPTH: usize = 64;

pub(super) fn bind(call: &Call) -> Result<Bound, KernelError> {
    call.expect_count(1..=2)?;
    let json = if call.data_type(0) == &types::STRING { call.constant_str(0) } else { None };
    let json = json.ok_or_else(|| call.mismatch(0, "a constant STRING that is not null"))?;
    let mut options = Options::of(call, 1)?;
    let mut inference = Inference {
        scanner: Scanner::new(super::syntax(&mut options)?),
        primitives_as_string: options.flag("primitivesAsString", false)?,
    };
    let drop_nulls = options.flag("dropFieldIfAllNull", false)?;
    options.finish()?;
    inference.scanner.start(&json).map_err(invalid)?;
    let found = inference.infer(0)?;
    let empty = || DataType::Struct(Fields::empty());
    let schema = tidy(&found, drop_nulls).unwrap_or_else(|| match (&found, types::element_of(&found)) {
        (DataType::Struct(_), _) => empty(),
        (_, Some(DataType::Struct(_))) => types::array(empty()),
        _ => types::STRING,
    });
    let name = types::sql_name(&schema);
    Ok(Bound::new(call.data_types(), types::STRING, move |_, context| {
        context.collect::<Str>(|_| Ok(Some(name.clone())))
    }))
}

fn invalid(cause: impl std::fmt::Display) -> String {
    format!("schema_of_json cannot read its argument: {cause}")
}

struct Inference<'a> {
    scanner: Scanner<'a>,
    primitives_as_string: bool,
}

impl Inference<'_> {
    /// The type of the current value, with `VOID` where the value says nothing of its type.
    fn infer(&mut self, depth: usize) -> Result<DataType, String> {
        if depth > MAX_DEPTH {
            return Err(invalid(format_args!("it is nested more than {MAX_DEPTH} levels deep")));
        }
        Ok(match self.scanner.token() {
            Token::StartObject => {
                let mut fields = Vec::new();
                while self.scanner.advance_until(Token::EndObject).map_err(invalid)? {
                    let name = self.scanner.name().unwrap_or_default().to_owned();
                    self.scanner.advance().map_err(invalid)?;
                    fields.push((name, self.infer(depth + 1)?));
                }
                fields.sort_by(|left, right| left.0.encode_utf16().cmp(right.0.encode_utf16()));
                types::structure(fields)
            }
            Token::StartArray => {
                let mut element = types::VOID;
                while self.scanner.advance_until(Token::EndArray).map_err(invalid)? {
                    element = merge(&element, &self.infer(depth + 1)?);
                }
                types::array(element)
            }
            Token::String if self.scanner.string().map_err(invalid)?.is_empty() => types::VOID,
            Token::String => types::STRING,
            Token::Integer | Token::Float | Token::True | Token::False if self.primitives_as_string => types::STRING,
            Token::True | Token::False => types::BOOLEAN,
            Token::Float => types::DOUBLE,
            Token::Integer if self.scanner.number().parse::<i64>().is_ok() => types::BIGINT,
            Token::Integer => match self.scanner.number().trim_start_matches(['-', '0']).len() {
                digits @ ..=38 => types::decimal(digits as u8, 0),
                _ => types::DOUBLE,
            },
            _ => types::VOID,
        })
    }
}

/// The type that holds values of both types. In the last resort that is `STRING`.
fn merge(left: &DataType, right: &DataType) -> DataType {
    use DataType::{Decimal128, Float64, Int64, List, Null, Struct};
    match (left, right) {
        (Null, other) | (other, Null) => other.clone(),
        _ if left == right => left.clone(),
        (Float64, Int64 | Decimal128(..)) | (Int64 | Decimal128(..), Float64) => types::DOUBLE,
        (Int64, Decimal128(digits, _)) | (Decimal128(digits, _), Int64) => types::decimal(*digits.max(&20), 0),
        (Decimal128(left, _), Decimal128(right, _)) => types::decimal(*left.max(right), 0),
        (List(left), List(right)) => types::array(merge(left.data_type(), right.data_type())),
        (Struct(left), Struct(right)) => {
            let mut fields = BTreeMap::new();
            for field in left.iter().chain(right) {
                let order: Vec<u16> = field.name().encode_utf16().collect();
                let (_, known) = fields.entry(order).or_insert((field.name(), Null));
                *known = merge(known, field.data_type());
            }
            types::structure(fields.into_values())
        }
        _ => types::STRING,
    }
}

/// Replaces or drops `VOID`, and drops the structs that have no fields.
fn tidy(data_type: &DataType, drop_nulls: bool) -> Option<DataType> {
    match data_type {
        DataType::Null => (!drop_nulls).then_some(types::STRING),
        DataType::List(element) => tidy(element.data_type(), drop_nulls).map(types::array),
        DataType::Struct(fields) => {
            let named = fields.iter().filter(|field| !field.name().is_empty());
            let kept: Vec<_> =
                named.filter_map(|field| Some((field.name(), tidy(field.data_type(), drop_nulls)?))).collect();
            (!kept.is_empty()).then(|| types::structure(kept))
        }
        other => Some(other.clone()),
    }
}
