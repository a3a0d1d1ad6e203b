//! Checks every size that an ORC file states, before the library reads it.
//!
//! The library allocates whatever a file asks for, and follows its types wherever they lead. Running out of memory or
//! of stack ends the process, so one damaged file would take down every worker, with all of its outputs.

use std::collections::BTreeMap;

use lockstep_sql_formats::varint;
use lockstep_sql_types::decimal;
use orc_prost::Message;
use orc_rust::proto::column_encoding::Kind as Encoding;
use orc_rust::proto::stream::Kind as Stream;
use orc_rust::proto::r#type::Kind;
use orc_rust::proto::{CompressionKind, Footer, PostScript, StripeFooter, StripeInformation, Type};

use super::DecodeResult;
use super::binary::{ByteReader, DAMAGED, MemoryBudget};
use super::orc_runs::{run_v1, run_v2};

/// The deepest nesting of types, as for any type in SQL.
const MAX_DEPTH: usize = 64;
/// The largest size that a compression block's header can state.
const MAX_BLOCK_BYTES: u64 = 1 << 23;
const DEFAULT_BLOCK_BYTES: u64 = 256 << 10;

/// The precision and scale that Spark gives a decimal which has none.
pub(super) const OLD_DECIMAL: (u8, i8) = (38, 18);

/// The footer and the postscript, which follow a file's stripes.
pub(super) struct FileTail {
    pub postscript: PostScript,
    pub footer: Footer,
    pub stripes_end: usize,
}

pub(super) fn is_old_decimal(kind: &Type) -> bool {
    kind.kind() == Kind::Decimal && kind.precision() == 0
}

struct BoundsCheck<'a> {
    file: &'a [u8],
    postscript: PostScript,
    /// For unpacked streams. A value may take more bytes in one than in memory, but never twice as many.
    bytes: MemoryBudget,
    /// For rows, the entries of dictionaries, the items of arrays and maps, and the bytes of strings.
    values: MemoryBudget,
}

pub(super) fn check(file: &[u8], max_bytes: usize) -> DecodeResult<FileTail> {
    let mut rest = ByteReader(file);
    let length = rest.take_last(1)?[0];
    let postscript: PostScript = decode(rest.take_last(length.into())?)?;
    if postscript.compression_block_size() > MAX_BLOCK_BYTES {
        return Err(DAMAGED.into());
    }
    let footer = rest.take_last(postscript.footer_length())?;
    let statistics = rest.take_last(postscript.metadata_length())?;
    let mut check = BoundsCheck {
        file,
        postscript,
        bytes: MemoryBudget::new(max_bytes, 2),
        values: MemoryBudget::new(max_bytes, 1),
    };
    check.unpack(statistics)?;
    let footer: Footer = decode(&check.unpack(footer)?)?;
    check_tree(&footer.types)?;
    if footer.types.first().is_none_or(|root| root.kind() != Kind::Struct) {
        return Err("its rows are single values, and not named columns; save it as a table".into());
    }
    for stripe in &footer.stripes {
        check.bytes = MemoryBudget::new(max_bytes, 2);
        check.values = MemoryBudget::new(max_bytes, 1);
        check.stripe(stripe, &footer.types)?;
    }
    Ok(FileTail { postscript: check.postscript, footer, stripes_end: rest.0.len() })
}

fn decode<M: Message + Default>(bytes: &[u8]) -> DecodeResult<M> {
    Ok(M::decode(bytes).map_err(|_| DAMAGED)?)
}

/// Each type must come after the one type that it is a part of.
fn check_tree(types: &[Type]) -> DecodeResult {
    let mut depths = vec![0; types.len()];
    for (parent, kind) in types.iter().enumerate() {
        for child in kind.subtypes.iter().map(|&child| child as usize) {
            if child <= parent || depths.get(child) != Some(&0) {
                return Err(DAMAGED.into());
            }
            depths[child] = depths[parent] + 1;
            if depths[child] > MAX_DEPTH {
                return Err(format!("its types are nested deeper than the limit of {MAX_DEPTH} levels"));
            }
        }
    }
    Ok(())
}

impl BoundsCheck<'_> {
    fn stripe(&mut self, stripe: &StripeInformation, types: &[Type]) -> DecodeResult {
        self.values.take(stripe.number_of_rows())?;
        let mut rest = ByteReader(self.file);
        rest.take(stripe.offset())?;
        let mut streams = ByteReader(rest.take(stripe.index_length().saturating_add(stripe.data_length()))?);
        let footer: StripeFooter = decode(&self.unpack(rest.take(stripe.footer_length())?)?)?;
        for column in &footer.columns {
            self.values.take(column.dictionary_size().into())?;
        }
        let mut digits = BTreeMap::new();
        let mut scales = BTreeMap::<u32, Vec<i8>>::new();
        for stream in &footer.streams {
            let packed = streams.take(stream.length())?;
            if matches!(stream.kind(), Stream::RowIndex | Stream::BloomFilter | Stream::BloomFilterUtf8) {
                continue;
            }
            let bytes = self.unpack(packed)?;
            let is_old = types.get(stream.column() as usize).is_some_and(is_old_decimal);
            if is_old && stream.kind() == Stream::Data {
                digits.insert(stream.column(), bytes);
            } else if stream.kind() == Stream::Length || is_old && stream.kind() == Stream::Secondary {
                let encoding = footer.columns.get(stream.column() as usize).ok_or(DAMAGED)?.kind();
                let run = if matches!(encoding, Encoding::Direct | Encoding::Dictionary) { run_v1 } else { run_v2 };
                let mut numbers = ByteReader(&bytes);
                while !numbers.0.is_empty() {
                    let numbers = run(&mut numbers)?;
                    if is_old {
                        self.values.take(numbers.len() as u64)?;
                        let scale = |folded: &u128| i8::try_from(varint::unzigzag_128(*folded)).unwrap_or(i8::MAX);
                        scales.entry(stream.column()).or_default().extend(numbers.iter().map(scale));
                    } else {
                        for length in numbers {
                            self.values.take(length.try_into().unwrap_or(u64::MAX))?;
                        }
                    }
                }
            }
        }
        for (column, scales) in &scales {
            check_old_decimals(digits.get(column).ok_or(DAMAGED)?, scales)?;
        }
        Ok(())
    }

    fn unpack(&mut self, packed: &[u8]) -> DecodeResult<Vec<u8>> {
        let codec = self.postscript.compression();
        let budget = &mut self.bytes;
        let block_bytes = self.postscript.compression_block_size.unwrap_or(DEFAULT_BLOCK_BYTES) as usize;
        let mut blocks = ByteReader(packed);
        let mut bytes = Vec::new();
        while !blocks.0.is_empty() {
            let (block, codec) = if codec == CompressionKind::None {
                (std::mem::take(&mut blocks.0), codec)
            } else {
                let header = u32::from_le_bytes([blocks.byte()?, blocks.byte()?, blocks.byte()?, 0]);
                (blocks.take(header >> 1)?, if header & 1 == 1 { CompressionKind::None } else { codec })
            };
            bytes.extend(match codec {
                CompressionKind::None => budget.read(block),
                CompressionKind::Zlib => budget.deflate(block),
                CompressionKind::Snappy => budget.snappy(block),
                CompressionKind::Zstd => budget.zstandard(block),
                CompressionKind::Lz4 => budget.read(&*orc_lz4::decompress(block, block_bytes).map_err(|_| DAMAGED)?),
                CompressionKind::Lzo => budget.read(&*orc_lzo::decompress_all(block, None).map_err(|_| DAMAGED)?),
            }?);
        }
        Ok(bytes)
    }
}

/// Each such value has a scale of its own, and the library would cut or overflow one that does not fit the column's.
fn check_old_decimals(digits: &[u8], scales: &[i8]) -> DecodeResult {
    let (precision, most) = OLD_DECIMAL;
    for (encoded, &scale) in digits.split_inclusive(|byte| *byte < 0x80).zip(scales) {
        // The shared reader stops at 64 bits, and a value past 128 must be refused, not cut.
        let append = |value: u128, byte: &u8| Some(value.checked_mul(128)? | u128::from(byte & 0x7f));
        let value = encoded.iter().rev().try_fold(0, append);
        if !(0..=most).contains(&scale)
            || value.and_then(|value| decimal::rescale(varint::unzigzag_128(value), scale, precision, most)).is_none()
        {
            return Err(format!(
                "it has a decimal without a precision that does not fit DECIMAL({precision},{most}); save it with one"
            ));
        }
    }
    Ok(())
}
