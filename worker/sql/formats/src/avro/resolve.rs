//! Works out, once for each pair of schemas, how a writer's records become the reader's, by Avro's rules.

use serde_json::Value;

use super::encode::write_sized;
use super::schema::{Field, MAX_DEPTH, MAX_TYPES, Schema, Type, TypeId, UnionForm};
use crate::varint;

const NANOS_PER_MICRO: i64 = 1000;

/// How to read one value of the writer's into a column of the reader's.
pub(super) enum ReadStep {
    Null,
    Boolean,
    Int,
    /// The number is brought to the reader's unit. One of the two is 1.
    Long {
        factor: i64,
        divisor: i64,
    },
    IntegerAsFloat,
    IntegerAsDouble,
    Float,
    FloatAsDouble,
    Double,
    String,
    Bytes {
        size: Option<u64>,
    },
    Decimal {
        size: Option<u64>,
        written_scale: i8,
        precision: u8,
        scale: i8,
    },
    /// For each of the writer's symbols, the reader's or why it has none.
    Enum(Vec<Result<String, String>>),
    Array(Box<ReadStep>),
    Map(Box<ReadStep>),
    Record(Vec<FieldStep>),
    /// For each of the writer's branches, its step or why the reader cannot take it.
    Union(Vec<Result<ReadStep, String>>),
    /// Fills one field of the struct that stands for the reader's union.
    Member(usize, Box<ReadStep>),
}

pub(super) enum FieldStep {
    Read(usize, ReadStep),
    /// Passes a value of this type of the writer's.
    Skip(TypeId),
    /// Reads the field's encoded default instead of the record.
    Default(usize, ReadStep, Vec<u8>),
}

pub(super) fn resolve(writer: &Schema, reader: &Schema) -> Result<ReadStep, String> {
    Resolver { writer, reader, count: &mut 0 }.step(writer.root, reader.root)
}

/// The recursion follows the reader's schema, which is known to be finite and shallow.
struct Resolver<'a> {
    writer: &'a Schema,
    reader: &'a Schema,
    count: &'a mut usize,
}

fn short_name(name: &str) -> &str {
    name.rsplit('.').next().unwrap_or(name)
}

impl Resolver<'_> {
    fn step(&mut self, written: TypeId, read: TypeId) -> Result<ReadStep, String> {
        use Type::{Boolean, Bytes, Date, Double, Float, Int, Long, Null, Timestamp};
        *self.count += 1;
        if *self.count > 10 * MAX_TYPES {
            return Err("the schemas are too large to resolve".to_owned());
        }
        let writer = self.writer;
        let reader = self.reader;
        let writer_logical = writer.logical_type(written);
        let reader_logical = reader.logical_type(read);
        if writer_logical
            .zip(reader_logical)
            .is_some_and(|(writer_logical, reader_logical)| writer_logical.name != reader_logical.name)
        {
            return Err(self.mismatch(written, read));
        }
        Ok(match (&writer[written], &reader[read]) {
            (Type::Union(branches), _) => {
                ReadStep::Union(branches.iter().map(|&branch| self.step(branch, read)).collect())
            }
            (_, Type::Union(branches)) => {
                let branch = self.branch_for(written, branches).ok_or_else(|| self.mismatch(written, read))?;
                self.branch_step(written, branch, branches)?
            }
            (Null, Null) => ReadStep::Null,
            (Boolean, Boolean) => ReadStep::Boolean,
            (Int | Date, Int | Date) => ReadStep::Int,
            (Int | Date | Long | Timestamp { .. }, Long | Timestamp { .. }) => {
                // The writer's unit is the true one. The reader's counts only for a plain number.
                let from = writer_logical.or(reader_logical).map_or(1, |logical_type| logical_type.nanos_per_unit);
                let to = match &reader[read] {
                    Timestamp { .. } => NANOS_PER_MICRO,
                    _ => reader_logical.map_or(from, |logical_type| logical_type.nanos_per_unit),
                };
                ReadStep::Long { factor: (from / to).max(1), divisor: (to / from).max(1) }
            }
            (Int | Long, Float) => ReadStep::IntegerAsFloat,
            (Int | Long, Double) => ReadStep::IntegerAsDouble,
            (Float, Float) => ReadStep::Float,
            (Float, Double) => ReadStep::FloatAsDouble,
            (Double, Double) => ReadStep::Double,
            (Type::String | Bytes { size: None, decimal: None }, Type::String) => ReadStep::String,
            (Type::String, Bytes { size: None, decimal: None }) => ReadStep::Bytes { size: None },
            (Bytes { size, decimal: given }, Bytes { size: wanted, decimal }) if size == wanted => match *decimal {
                None => ReadStep::Bytes { size: *size },
                // The writer has a scale, but not one that could be used.
                Some(_) if writer_logical.is_some() && given.is_none() => return Err(self.mismatch(written, read)),
                Some((precision, scale)) => {
                    let written_scale = given.map_or(scale, |(_, scale)| scale);
                    ReadStep::Decimal { size: *size, written_scale, precision, scale }
                }
            },
            (Type::Enum { symbols, .. }, Type::Enum { symbols: known, default }) => {
                let lacking = |symbol| format!("the reader's enum {} has no symbol {symbol}", reader.describe(read));
                let translate = |symbol| known.iter().find(|known| *known == symbol).or(default.as_ref()).cloned();
                ReadStep::Enum(symbols.iter().map(|symbol| translate(symbol).ok_or_else(|| lacking(symbol))).collect())
            }
            (Type::Array(written), Type::Array(read)) => ReadStep::Array(Box::new(self.step(*written, *read)?)),
            (Type::Map(written), Type::Map(read)) => ReadStep::Map(Box::new(self.step(*written, *read)?)),
            (Type::Record(written), Type::Record(read)) => ReadStep::Record(self.fields(written, read)?),
            _ => return Err(self.mismatch(written, read)),
        })
    }

    fn mismatch(&self, written: TypeId, read: TypeId) -> String {
        let written = self.writer.describe(written);
        let read = self.reader.describe(read);
        format!("the writer's {written} cannot be read as the reader's {read}")
    }

    /// The branch of the same type, or else the first that the written type can be promoted to.
    fn branch_for(&mut self, written: TypeId, branches: &[TypeId]) -> Option<TypeId> {
        let writer = self.writer;
        let reader = self.reader;
        let same_kind =
            |branch: &TypeId| std::mem::discriminant(&writer[written]) == std::mem::discriminant(&reader[*branch]);
        let mut candidates = branches.iter().copied();
        let Some(name) = writer.names(written).first() else {
            let means_the_same = |branch: &TypeId| {
                writer.logical_type(written).is_some_and(|writer_logical| {
                    reader.logical_type(*branch).is_some_and(|it| it.name == writer_logical.name)
                })
            };
            let unnamed = candidates.clone().filter(|&branch| reader.names(branch).is_empty());
            let same = unnamed.clone().find(same_kind).or_else(|| unnamed.clone().find(means_the_same));
            return same.or_else(|| candidates.find(|&branch| self.step(written, branch).is_ok()));
        };
        let named = |matches: &dyn Fn(&String) -> bool| {
            candidates.clone().filter(same_kind).find(|&branch| reader.names(branch).iter().any(matches))
        };
        named(&|known| known == name).or_else(|| named(&|known| short_name(known) == short_name(name)))
    }

    fn branch_step(&mut self, written: TypeId, branch: TypeId, branches: &[TypeId]) -> Result<ReadStep, String> {
        match self.reader.union_form(branches) {
            _ if matches!(self.reader[branch], Type::Null) => Ok(ReadStep::Null),
            None => Ok(ReadStep::Null),
            Some(UnionForm::Single(widest)) => self.step(written, widest),
            Some(UnionForm::Members(members)) => {
                let index = members.iter().take_while(|&&member| member != branch).count();
                Ok(ReadStep::Member(index, Box::new(self.step(written, branch)?)))
            }
        }
    }

    fn fields(&mut self, written: &[Field], read: &[Field]) -> Result<Vec<FieldStep>, String> {
        let mut steps: Vec<_> = written.iter().map(|field| FieldStep::Skip(field.type_id)).collect();
        for (index, field) in read.iter().enumerate() {
            let unused = |name: &String| {
                let found = written.iter().position(|written| &written.name == name);
                found.filter(|&position| matches!(steps[position], FieldStep::Skip(_)))
            };
            let in_field = |why| format!("in the field {}, {why}", field.name);
            match [&field.name].into_iter().chain(&field.aliases).find_map(unused) {
                Some(position) => {
                    let step = self.step(written[position].type_id, field.type_id).map_err(in_field)?;
                    steps[position] = FieldStep::Read(index, step);
                }
                None => steps.push(self.default_step(index, field).map_err(in_field)?),
            }
        }
        Ok(steps)
    }

    fn default_step(&mut self, index: usize, field: &Field) -> Result<FieldStep, String> {
        let default = field.default.as_ref().ok_or("the writer has no value and the reader has no default")?;
        let mut encoded = Vec::new();
        encode_default(self.reader, field.type_id, default, 0, &mut encoded)
            .ok_or("the default does not fit the type")?;
        let mut identity = Resolver { writer: self.reader, reader: self.reader, count: self.count };
        Ok(FieldStep::Default(index, identity.step(field.type_id, field.type_id)?, encoded))
    }
}

/// Appends the binary form of a default, which a schema gives as JSON.
fn encode_default(schema: &Schema, id: TypeId, json: &Value, depth: usize, out: &mut Vec<u8>) -> Option<()> {
    let inner = |id, json, out: &mut Vec<u8>| encode_default(schema, id, json, depth + 1, out);
    match &schema[id] {
        _ if depth > MAX_DEPTH => return None,
        Type::Null => json.as_null()?,
        Type::Boolean => out.push(json.as_bool()?.into()),
        Type::Int | Type::Date | Type::Long | Type::Timestamp { .. } => varint::write_i64(json.as_i64()?, out),
        Type::Float => out.extend((default_double(json)? as f32).to_le_bytes()),
        Type::Double => out.extend(default_double(json)?.to_le_bytes()),
        Type::String => write_sized(json.as_str()?.as_bytes(), out),
        Type::Bytes { size, .. } => {
            let bytes: Vec<u8> = json.as_str()?.chars().map(|each| u8::try_from(each).ok()).collect::<Option<_>>()?;
            if size.is_some() { out.extend(bytes) } else { write_sized(&bytes, out) }
        }
        Type::Enum { symbols, .. } => varint::write_i64(symbols.iter().position(|symbol| json == symbol)? as i64, out),
        Type::Array(items) => {
            for item in json.as_array()? {
                varint::write_i64(1, out);
                inner(*items, item, out)?;
            }
            varint::write_i64(0, out);
        }
        Type::Map(values) => {
            for (key, value) in json.as_object()? {
                varint::write_i64(1, out);
                write_sized(key.as_bytes(), out);
                inner(*values, value, out)?;
            }
            varint::write_i64(0, out);
        }
        Type::Record(fields) => {
            for field in fields {
                inner(field.type_id, json.as_object()?.get(&field.name).or(field.default.as_ref())?, out)?;
            }
        }
        Type::Union(branches) => {
            let encode = |(index, &branch): (usize, &TypeId)| {
                let mut encoded = Vec::new();
                varint::write_i64(index as i64, &mut encoded);
                inner(branch, json, &mut encoded).map(|()| encoded)
            };
            out.extend(branches.iter().enumerate().find_map(encode)?);
        }
    }
    Some(())
}

/// JSON has no number for `NaN` or an infinity, so a schema gives them as strings.
fn default_double(json: &Value) -> Option<f64> {
    json.as_f64().or_else(|| json.as_str()?.parse().ok().filter(|value: &f64| !value.is_finite()))
}
