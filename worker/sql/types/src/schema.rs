//! Reads types and schemas, as DDL (`a INT, b ARRAY<STRING>`) or in Spark's JSON form.

use arrow::datatypes::DataType;
use serde_json::Value;

use crate::interval::{IntervalSpan, Unit};
use crate::{decimal, text, types};

/// How deep arrays, maps and structs may be nested in a type.
pub const MAX_DEPTH: usize = 64;

/// Reads one type, such as `array<int>`.
pub fn parse_type(input: &str) -> Result<DataType, String> {
    Reader::whole(input, |reader| reader.data_type(0))
}

/// Reads a type, a list of columns (which gives a struct), or a schema in Spark's JSON form.
pub fn parse_schema(input: &str) -> Result<DataType, String> {
    if input.trim_start().starts_with(['{', '"']) {
        let schema = serde_json::from_str(input).map_err(|error| format!("the schema is not valid JSON: {error}"))?;
        return from_json(&schema, 0);
    }
    parse_type(input).or_else(|type_error| {
        let first_word = Reader { rest: input }.word().to_ascii_lowercase();
        let is_type = matches!(&*first_word, "array" | "map" | "struct") && input.contains('<');
        Reader::whole(input, |reader| reader.fields(0)).map_err(|error| if is_type { type_error } else { error })
    })
}

/// Reads the type at the start of `input`, and returns it with the text that follows.
pub fn parse_type_prefix(input: &str) -> Result<(DataType, &str), String> {
    let mut reader = Reader { rest: input };
    Ok((reader.data_type(0)?, reader.rest))
}

fn check_depth(depth: usize) -> Result<(), String> {
    if depth > MAX_DEPTH { Err(format!("the type is nested more than {MAX_DEPTH} levels deep")) } else { Ok(()) }
}

/// The text after white space and comments.
fn past_blanks(mut text: &str) -> &str {
    loop {
        text = text.trim_start();
        let line = text.strip_prefix("--").map(|comment| comment.split_once('\n').map_or("", |(_, rest)| rest));
        match line.or_else(|| Some(text.strip_prefix("/*")?.split_once("*/")?.1)) {
            Some(rest) => text = rest,
            None => return text,
        }
    }
}

struct Reader<'a> {
    rest: &'a str,
}

impl<'a> Reader<'a> {
    fn whole(input: &'a str, read: impl Fn(&mut Self) -> Result<DataType, String>) -> Result<DataType, String> {
        let mut reader = Self { rest: input };
        let data_type = read(&mut reader)?;
        if past_blanks(reader.rest).is_empty() { Ok(data_type) } else { Err(reader.expected("a comma or the end")) }
    }

    fn expected(&self, what: &str) -> String {
        match self.rest.trim() {
            "" => format!("[PARSE_SYNTAX_ERROR] expected {what} at the end of the type"),
            rest => format!("[PARSE_SYNTAX_ERROR] expected {what} in the type, at '{}'", text::excerpt(rest)),
        }
    }

    fn eat(&mut self, symbol: char) -> bool {
        past_blanks(self.rest).strip_prefix(symbol).inspect(|rest| self.rest = rest).is_some()
    }

    fn expect(&mut self, symbol: char) -> Result<(), String> {
        if self.eat(symbol) { Ok(()) } else { Err(self.expected(&format!("'{symbol}'"))) }
    }

    fn word(&mut self) -> &'a str {
        let input = past_blanks(self.rest);
        let (word, rest) =
            input.split_at(input.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(input.len()));
        self.rest = rest;
        word
    }

    fn eat_words(&mut self, words: &[&str]) -> bool {
        let mut ahead = Self { rest: self.rest };
        let found = words.iter().all(|word| ahead.word().eq_ignore_ascii_case(word));
        if found {
            *self = ahead;
        }
        found
    }

    /// Reads up to the closing quote, which is doubled or escaped where it stands for itself.
    fn quoted(&mut self, quote: char) -> Result<String, String> {
        let mut content = String::new();
        loop {
            let (part, rest) =
                self.rest.split_once(quote).ok_or_else(|| self.expected(&format!("a closing {quote}")))?;
            content.push_str(part);
            self.rest = match rest.strip_prefix(quote) {
                Some(after) => after,
                None if quote != '`' && part.ends_with('\\') => rest,
                None => {
                    self.rest = rest;
                    return Ok(content);
                }
            };
            content.push(quote);
        }
    }

    fn number(&mut self) -> Result<i32, String> {
        self.word().parse().map_err(|_| self.expected("a number"))
    }

    fn fields(&mut self, depth: usize) -> Result<DataType, String> {
        let mut fields = Vec::new();
        loop {
            let name = if self.eat('`') { self.quoted('`')? } else { self.word().to_owned() };
            if name.is_empty() {
                return Err(self.expected("a field name"));
            }
            self.eat(':');
            fields.push((name, self.data_type(depth + 1)?));
            self.eat_words(&["not", "null"]);
            if self.eat_words(&["comment"]) {
                let quote = ['\'', '"'].into_iter().find(|&quote| self.eat(quote));
                self.quoted(quote.ok_or_else(|| self.expected("a string"))?)?;
            }
            if !self.eat(',') {
                return Ok(types::structure(fields));
            }
        }
    }

    fn data_type(&mut self, depth: usize) -> Result<DataType, String> {
        check_depth(depth)?;
        let word = self.word();
        Ok(match &*word.to_ascii_lowercase() {
            "void" => types::VOID,
            "boolean" => types::BOOLEAN,
            "tinyint" | "byte" => types::TINYINT,
            "smallint" | "short" => types::SMALLINT,
            "int" | "integer" => types::INT,
            "bigint" | "long" => types::BIGINT,
            "float" | "real" => types::FLOAT,
            "double" => types::DOUBLE,
            "string" => types::STRING,
            "binary" => types::BINARY,
            "date" => types::DATE,
            "timestamp" if self.eat_words(&["without", "time", "zone"]) => types::TIMESTAMP_NTZ,
            "timestamp" | "timestamp_ltz" => types::timestamp(),
            "timestamp_ntz" => types::TIMESTAMP_NTZ,
            "varchar" | "char" | "character" => {
                self.expect('(')?;
                self.number()?;
                self.expect(')')?;
                types::STRING
            }
            "decimal" | "dec" | "numeric" => self.decimal()?,
            "interval" => self.interval()?,
            kind @ ("array" | "map" | "struct") => self.container(kind, depth)?,
            "" => return Err(self.expected("a type")),
            _ => return Err(format!("[UNSUPPORTED_DATATYPE] there is no type {}", text::excerpt(word))),
        })
    }

    fn decimal(&mut self) -> Result<DataType, String> {
        if !self.eat('(') {
            return Ok(types::decimal(10, 0));
        }
        let precision = self.number()?;
        let scale = if self.eat(',') { self.number()? } else { 0 };
        self.expect(')')?;
        if !(1..=decimal::MAX_PRECISION).contains(&precision) || scale > precision {
            return Err(format!("DECIMAL({precision},{scale}) needs a precision of 1 to 38, and a scale no larger"));
        }
        Ok(decimal::bounded(precision, scale))
    }

    fn interval(&mut self) -> Result<DataType, String> {
        let start = Unit::parse(self.word());
        let end = if self.eat_words(&["to"]) { Unit::parse(self.word()) } else { start };
        let span = start.zip(end).and_then(|(start, end)| IntervalSpan::new(start, end));
        span.map(IntervalSpan::data_type).ok_or_else(|| self.expected("units such as DAY TO SECOND"))
    }

    fn container(&mut self, kind: &str, depth: usize) -> Result<DataType, String> {
        self.expect('<')?;
        let data_type = match kind {
            "array" => types::array(self.data_type(depth + 1)?),
            "map" => {
                let key = self.data_type(depth + 1)?;
                self.expect(',')?;
                types::map(key, self.data_type(depth + 1)?)
            }
            _ if past_blanks(self.rest).starts_with('>') => DataType::Struct(Default::default()),
            _ => self.fields(depth)?,
        };
        self.expect('>')?;
        Ok(data_type)
    }
}

fn from_json(schema: &Value, depth: usize) -> Result<DataType, String> {
    check_depth(depth)?;
    let part = |value: &Value| from_json(value, depth + 1);
    match (schema, schema["type"].as_str(), schema["fields"].as_array()) {
        (Value::String(name), ..) => parse_type(name),
        (_, Some("array"), _) => Ok(types::array(part(&schema["elementType"])?)),
        (_, Some("map"), _) => Ok(types::map(part(&schema["keyType"])?, part(&schema["valueType"])?)),
        (_, Some("struct"), Some(fields)) => {
            let field = |field: &Value| match field["name"].as_str() {
                Some(name) => Ok((name.to_owned(), part(&field["type"])?)),
                None => Err("a field of the JSON schema has no name".to_owned()),
            };
            fields.iter().map(field).collect::<Result<Vec<_>, _>>().map(types::structure)
        }
        _ => Err(format!("this part of the JSON schema is not a Spark type: {}", text::excerpt(&schema.to_string()))),
    }
}
