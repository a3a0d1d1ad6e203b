//! Reads the documents that are standard JSON and fit their schema, which nearly all do, in one descent.
//!
//! At anything else it takes back what it pushed, and the document goes to the [`Reader`](super::read::Reader), which
//! knows what Spark salvages. So it decides nothing: it gives what that reader would give, or gives up.

use std::collections::BTreeSet;

use arrow::datatypes::DataType;
use lockstep_sql_types::pattern::Parser;

use super::copy::copy_value;
use super::cursor::{Cursor, Number};
use super::lexer::Syntax;
use super::read::{Fields, JsonType, convert_number, convert_string};
use super::scanner::Scanner;
use super::strings::unescape;
use crate::builder::Builder;
use crate::times::TimeFormats;

/// How many of an object's names are remembered for the next one.
const MAX_REMEMBERED: usize = 1024;

/// A double holds these exactly, and any number of 15 digits, so their quotient is rounded once, and rightly.
const POWERS_OF_TEN: [f64; 16] = [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15];

/// A [`JsonType`], with the field order seen in earlier documents.
enum Node<'a, 's> {
    Scalar(&'s DataType),
    Array(Box<Self>),
    Map(Box<Self>),
    Struct(Box<Object<'a, 's>>),
}

struct Object<'a, 's> {
    fields: &'s Fields,
    /// `None` for a field that nothing reads.
    nodes: Vec<Option<Node<'a, 's>>>,
    /// The text before each value of the previous object, such as `, "id":`, and the field that the value filled. A
    /// producer mostly repeats it, and then one comparison replaces reading the name and looking it up.
    entry_prefixes: Vec<(&'a str, Option<usize>)>,
}

impl<'s> Node<'_, 's> {
    fn new(json_type: &'s JsonType, read_fields: Option<&BTreeSet<usize>>) -> Self {
        match json_type {
            JsonType::Scalar(data_type) => Self::Scalar(data_type),
            JsonType::Array(element) => Self::Array(Box::new(Self::new(element, None))),
            JsonType::Map(values) => Self::Map(Box::new(Self::new(values, None))),
            JsonType::Struct(fields) => {
                let node = |(index, json_type)| {
                    let is_read = read_fields.is_none_or(|read| read.contains(&index));
                    (is_read || !mismatch_is_isolated(json_type)).then(|| Self::new(json_type, None))
                };
                let nodes = fields.json_types.iter().enumerate().map(node).collect();
                Self::Struct(Box::new(Object { fields, nodes, entry_prefixes: Vec::new() }))
            }
        }
    }
}

/// Whether a value that does not fit leaves the fields after it alone. Spark stops in the midst of an array, and then
/// misreads what follows.
fn mismatch_is_isolated(json_type: &JsonType) -> bool {
    match json_type {
        JsonType::Scalar(_) => true,
        JsonType::Array(element) => matches!(**element, JsonType::Scalar(DataType::Utf8)),
        JsonType::Map(values) => mismatch_is_isolated(values),
        JsonType::Struct(fields) => fields.json_types.iter().all(mismatch_is_isolated),
    }
}

/// Reads the documents of one batch.
pub(super) struct FastReader<'a, 's> {
    root: Node<'a, 's>,
    values: Values<'a, 's>,
}

/// The options and buffers that converting JSON values needs.
struct Values<'a, 's> {
    times: &'s TimeFormats<Parser>,
    syntax: Syntax,
    scanner: Scanner<'a>,
    buffer: String,
}

impl<'a, 's> FastReader<'a, 's> {
    /// With `read_fields`, the other fields of the outermost struct may be left null.
    pub(super) fn new(
        json_type: &'s JsonType,
        read_fields: Option<&BTreeSet<usize>>,
        times: &'s TimeFormats<Parser>,
        syntax: Syntax,
    ) -> Self {
        let values = Values { times, syntax, scanner: Scanner::new(syntax), buffer: String::new() };
        Self { root: Node::new(json_type, read_fields), values }
    }

    /// Pushes a document and returns true, or pushes nothing.
    #[inline]
    pub(super) fn read_document(&mut self, text: &'a str, out: &mut Builder) -> bool {
        let row = out.len();
        let mut cursor = Cursor::new(text);
        let read = cursor.peek().and_then(|first| self.values.nested(first, &mut self.root, &mut cursor, out));
        if read.is_none() {
            out.truncate(row);
        }
        read.is_some()
    }
}

impl<'a, 's> Values<'a, 's> {
    /// Pushes one value. The enclosing array or object checks the text after it.
    #[inline(always)]
    fn value(&mut self, node: &mut Node<'a, 's>, cursor: &mut Cursor<'a>, out: &mut Builder) -> Option<()> {
        match (cursor.peek()?, node) {
            (b'n', _) => cursor.eat_text("null").then(|| out.push_null()),
            (b'"', Node::Scalar(data_type)) => {
                let text = resolve(cursor.string()?, &mut self.buffer);
                if !matches!(data_type, DataType::Utf8) {
                    return convert_string(text, data_type, self.times, self.syntax.non_numeric_numbers, out);
                }
                out.push_bytes(text.as_bytes());
                Some(())
            }
            (_, Node::Scalar(DataType::Utf8)) => self.copy(cursor, out),
            (b't', Node::Scalar(DataType::Boolean)) => cursor.eat_text("true").then(|| out.push_bool(true)),
            (b'f', Node::Scalar(DataType::Boolean)) => cursor.eat_text("false").then(|| out.push_bool(false)),
            (_, Node::Scalar(data_type)) => number(data_type, cursor, out),
            (first, node) => self.nested(first, node, cursor, out),
        }
    }

    fn nested(&mut self, first: u8, node: &mut Node<'a, 's>, cursor: &mut Cursor<'a>, out: &mut Builder) -> Option<()> {
        cursor.at += 1;
        match (first, node) {
            (b'{', Node::Struct(object)) => self.object(object, cursor, out)?,
            (b'{', Node::Map(values)) => self.map(values, cursor, out.child(0))?,
            (b'[', Node::Array(element)) => self.array(element, cursor, out.child(0))?,
            _ => return None,
        }
        out.close_row();
        Some(())
    }

    fn object(&mut self, object: &mut Object<'a, 's>, cursor: &mut Cursor<'a>, out: &mut Builder) -> Option<()> {
        let row = out.len();
        let columns = out.children();
        for place in 0.. {
            let field = match object.entry_prefixes.get(place) {
                Some(&(entry_prefix, field)) if cursor.eat_text(entry_prefix) => field,
                _ => {
                    let start = cursor.at;
                    if !cursor.has_entry(place == 0, b'}')? {
                        break;
                    }
                    let field = object.fields.find(resolve(cursor.name()?, &mut self.buffer), place);
                    match object.entry_prefixes.get_mut(place) {
                        Some(entry_prefix) => *entry_prefix = (cursor.since(start)?, field),
                        None if place < MAX_REMEMBERED => object.entry_prefixes.push((cursor.since(start)?, field)),
                        None => {}
                    }
                    field
                }
            };
            match field.and_then(|index| Some((object.nodes.get_mut(index)?.as_mut()?, columns.get_mut(index)?))) {
                Some((node, column)) if column.len() == row => self.value(node, cursor, column)?,
                // The name is repeated.
                Some(_) => return None,
                None => cursor.skip_value(0)?,
            }
        }
        Some(())
    }

    fn array(&mut self, element: &mut Node<'a, 's>, cursor: &mut Cursor<'a>, elements: &mut Builder) -> Option<()> {
        let first = elements.len();
        while cursor.has_entry(elements.len() == first, b']')? {
            self.value(element, cursor, elements)?;
        }
        Some(())
    }

    fn map(&mut self, values: &mut Node<'a, 's>, cursor: &mut Cursor<'a>, entries: &mut Builder) -> Option<()> {
        let first = entries.len();
        while cursor.has_entry(entries.len() == first, b'}')? {
            entries.child(0).push_bytes(resolve(cursor.name()?, &mut self.buffer).as_bytes());
            self.value(values, cursor, entries.child(1))?;
            entries.close_row();
        }
        Some(())
    }

    /// Pushes a value that is not a string as its JSON.
    fn copy(&mut self, cursor: &mut Cursor<'a>, out: &mut Builder) -> Option<()> {
        let start = cursor.at;
        cursor.skip_value(0)?;
        self.scanner.start(cursor.since(start)?).ok()?;
        self.buffer.clear();
        copy_value(&mut self.scanner, &mut self.buffer).ok()?;
        out.push_bytes(self.buffer.as_bytes());
        Some(())
    }
}

#[inline]
fn resolve<'t>((text, escaped): (&'t str, bool), buffer: &'t mut String) -> &'t str {
    if !escaped {
        return text;
    }
    buffer.clear();
    unescape(text, buffer);
    buffer
}

#[inline(always)]
fn number(data_type: &DataType, cursor: &mut Cursor, out: &mut Builder) -> Option<()> {
    let start = cursor.at;
    let Number { negative, digits, length, decimals } = cursor.number()?;
    let whole = || if negative { -digits.cast_signed() } else { digits.cast_signed() };
    match (data_type, length, decimals) {
        (DataType::Int64, ..=18, 0) => out.push_i64(whole()),
        (DataType::Int32, ..=9, 0) => out.push_i32(whole() as i32),
        (DataType::Float64, ..=15, _) if digits > 0 => out.push_f64(whole() as f64 / POWERS_OF_TEN[decimals]),
        _ => return convert_number(cursor.since(start)?, data_type, out),
    }
    Some(())
}
