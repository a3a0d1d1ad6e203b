//! Digests, and the two hashes that Spark partitions by.

use arrow::array::{Array, AsArray};
use arrow::datatypes::{self as arrow_types, DataType};
use datafusion_spark::function::hash as spark;
use lockstep_sql_types::{Bound, Bytes, Call, Function, Output, Str, order, types};

use crate::udf_adapter::bind_udf;
use crate::{BindResult, function};

const SEED: u32 = 42;

pub fn all() -> Vec<Function> {
    vec![
        function("crc32(bin)", "The CRC-32 checksum.", |call| bind_udf::<(Bytes,), i64>(call, spark::crc32())),
        function("md5(bin)", "The MD5 digest, in hexadecimal.", |call| {
            bind_udf::<(Bytes,), Str>(call, datafusion_functions::crypto::md5())
        }),
        function("sha1(bin)", "The SHA-1 digest, in hexadecimal.", |call| {
            bind_udf::<(Bytes,), Str>(call, spark::sha1())
        })
        .aliases(&["sha"]),
        function("sha2(bin, bits)", "The SHA-2 digest of 224, 256 (or 0), 384 or 512 bits, in hexadecimal.", |call| {
            bind_udf::<(Bytes, i32), Str>(call, spark::sha2())
        }),
        function("hash(expr, ...)", "Spark's 32-bit Murmur3 hash of the arguments.", |call| {
            hash::<i32>(call, SEED as i32, |bytes, seed| murmur3(bytes, seed as u32) as i32)
        }),
        function("xxhash64(expr, ...)", "Spark's 64-bit xxHash of the arguments.", |call| {
            hash::<i64>(call, SEED.into(), |bytes, seed| twox_hash::XxHash64::oneshot(seed as u64, bytes) as i64)
        }),
    ]
}

/// Hashes the bytes of each value in turn, with the hash so far as the seed.
fn hash<T: Output<Owned = T> + Copy + Send + Sync>(call: &Call, seed: T, mix: fn(&[u8], T) -> T) -> BindResult {
    call.expect_count(1..=usize::MAX)?;
    if let Some(index) = call.data_types().iter().position(|data_type| !types::is_orderable(data_type)) {
        return Err(call.mismatch(index, "free of maps"));
    }
    Ok(Bound::new(call.data_types(), T::returns(), move |columns, context| {
        let arrays = columns.iter().map(|column| order::normalise(&column.array)).collect::<Result<Vec<_>, _>>()?;
        context.collect::<T>(|row| {
            let mut hash = seed;
            for (column, array) in columns.iter().zip(&arrays) {
                visit_bytes(array, column.index(row), &mut |bytes| hash = mix(bytes, hash));
            }
            Ok(Some(hash))
        })
    }))
}

/// Passes on the bytes of each simple value inside one value. Nulls are skipped.
fn visit_bytes(array: &dyn Array, row: usize, sink: &mut dyn FnMut(&[u8])) {
    macro_rules! value {
        ($type:ident) => {
            array.as_primitive::<arrow_types::$type>().value(row)
        };
    }
    match array.data_type() {
        _ if array.is_null(row) => {}
        DataType::Boolean => sink(&i32::from(array.as_boolean().value(row)).to_le_bytes()),
        DataType::Int8 => sink(&i32::from(value!(Int8Type)).to_le_bytes()),
        DataType::Int16 => sink(&i32::from(value!(Int16Type)).to_le_bytes()),
        DataType::Int32 => sink(&value!(Int32Type).to_le_bytes()),
        DataType::Int64 => sink(&value!(Int64Type).to_le_bytes()),
        DataType::Float32 => sink(&value!(Float32Type).to_le_bytes()),
        DataType::Float64 => sink(&value!(Float64Type).to_le_bytes()),
        DataType::Date32 => sink(&value!(Date32Type).to_le_bytes()),
        DataType::Timestamp(..) => sink(&value!(TimestampMicrosecondType).to_le_bytes()),
        DataType::Duration(_) => sink(&value!(DurationMicrosecondType).to_le_bytes()),
        DataType::Interval(_) => sink(&value!(IntervalYearMonthType).to_le_bytes()),
        DataType::Decimal128(..=18, _) => sink(&(value!(Decimal128Type) as i64).to_le_bytes()),
        DataType::Decimal128(..) => {
            // Java's BigInteger has the fewest bytes that still hold the sign.
            let value = value!(Decimal128Type);
            let sign_bits = if value < 0 { value.leading_ones() } else { value.leading_zeros() };
            sink(&value.to_be_bytes()[(sign_bits as usize - 1) / 8..]);
        }
        DataType::Utf8 => sink(array.as_string::<i32>().value(row).as_bytes()),
        DataType::Binary => sink(array.as_binary::<i32>().value(row)),
        DataType::List(_) => {
            let elements = array.as_list::<i32>().value(row);
            for element in 0..elements.len() {
                visit_bytes(&elements, element, sink);
            }
        }
        DataType::Struct(_) => array.as_struct().columns().iter().for_each(|field| visit_bytes(field, row, sink)),
        _ => {}
    }
}

/// Spark's Murmur3 is not the standard one: it mixes each byte of the tail as a whole, signed word.
fn murmur3(bytes: &[u8], seed: u32) -> u32 {
    let (words, tail) = bytes.as_chunks::<4>();
    let words = words.iter().map(|word| u32::from_le_bytes(*word)).chain(tail.iter().map(|byte| *byte as i8 as u32));
    let mut hash = words.fold(seed, |hash, word| {
        let word = word.wrapping_mul(0xcc9e_2d51).rotate_left(15).wrapping_mul(0x1b87_3593);
        (hash ^ word).rotate_left(13).wrapping_mul(5).wrapping_add(0xe654_6b64)
    });
    hash ^= bytes.len() as u32;
    hash = (hash ^ (hash >> 16)).wrapping_mul(0x85eb_ca6b);
    hash = (hash ^ (hash >> 13)).wrapping_mul(0xc2b2_ae35);
    hash ^ (hash >> 16)
}
