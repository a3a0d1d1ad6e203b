//! Checks every size that an ORC file states, before the library reads it.
//!
//! The library allocates whatever a file asks for, and follows its types wherever they lead. Running out of memory or
//! of stack ends the process, so one damaged file would take down every worker, with all of its outputs.

use orc_prost::Message;
use orc_rust::proto::column_encoding::Kind as Encoding;
use orc_rust::proto::stream::Kind as Stream;
use orc_rust::proto::{CompressionKind, Footer, PostScript, StripeFooter, StripeInformation, Type};

use super::Decoded;
use super::binary::{Cursor, DAMAGED, Room};

/// As for any type in SQL.
const MAX_DEPTH: usize = 64;
/// A block's header can state no more.
const MAX_BLOCK_BYTES: u64 = 1 << 23;
const DEFAULT_BLOCK_BYTES: u64 = 256 << 10;

struct Check<'a> {
    file: &'a [u8],
    postscript: PostScript,
    /// For unpacked streams. A value may take more bytes in one than in memory, but never twice as many.
    bytes: Room,
    /// For rows, the entries of dictionaries, the items of arrays and maps, and the bytes of strings.
    values: Room,
}

pub(super) fn check(file: &[u8], max_bytes: usize) -> Decoded {
    let mut rest = Cursor(file);
    let length = rest.take_last(1)?[0];
    let postscript: PostScript = decode(rest.take_last(length.into())?)?;
    if postscript.compression_block_size() > MAX_BLOCK_BYTES {
        return Err(DAMAGED.into());
    }
    let (footer, statistics) =
        (rest.take_last(postscript.footer_length())?, rest.take_last(postscript.metadata_length())?);
    let mut check = Check { file, postscript, bytes: Room::new(max_bytes, 2), values: Room::new(max_bytes, 1) };
    check.unpack(statistics)?;
    let footer: Footer = decode(&check.unpack(footer)?)?;
    check_tree(&footer.types)?;
    footer.stripes.iter().try_for_each(|stripe| check.stripe(stripe))
}

fn decode<M: Message + Default>(bytes: &[u8]) -> Decoded<M> {
    Ok(M::decode(bytes).map_err(|_| DAMAGED)?)
}

/// Each type must come after the one type that it is a part of.
fn check_tree(types: &[Type]) -> Decoded {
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

impl Check<'_> {
    fn stripe(&mut self, stripe: &StripeInformation) -> Decoded {
        self.values.take(stripe.number_of_rows())?;
        let mut rest = Cursor(self.file);
        rest.take(stripe.offset())?;
        let mut streams = Cursor(rest.take(stripe.index_length().saturating_add(stripe.data_length()))?);
        let footer: StripeFooter = decode(&self.unpack(rest.take(stripe.footer_length())?)?)?;
        footer.columns.iter().try_for_each(|column| self.values.take(column.dictionary_size().into()))?;
        for stream in &footer.streams {
            let packed = streams.take(stream.length())?;
            if matches!(stream.kind(), Stream::RowIndex | Stream::BloomFilter | Stream::BloomFilterUtf8) {
                continue;
            }
            let bytes = self.unpack(packed)?;
            if stream.kind() == Stream::Length {
                let encoding = footer.columns.get(stream.column() as usize).ok_or(DAMAGED)?.kind();
                let run = if matches!(encoding, Encoding::Direct | Encoding::Dictionary) { run_v1 } else { run_v2 };
                let mut lengths = Cursor(&bytes);
                while !lengths.0.is_empty() {
                    self.values.take(run(&mut lengths)?.try_into().unwrap_or(u64::MAX))?;
                }
            }
        }
        Ok(())
    }

    fn unpack(&mut self, packed: &[u8]) -> Decoded<Vec<u8>> {
        let (codec, room) = (self.postscript.compression(), &mut self.bytes);
        let block_bytes = self.postscript.compression_block_size.unwrap_or(DEFAULT_BLOCK_BYTES) as usize;
        let (mut blocks, mut bytes) = (Cursor(packed), Vec::new());
        while !blocks.0.is_empty() {
            let (block, codec) = if codec == CompressionKind::None {
                (std::mem::take(&mut blocks.0), codec)
            } else {
                let header = u32::from_le_bytes([blocks.byte()?, blocks.byte()?, blocks.byte()?, 0]);
                (blocks.take(header >> 1)?, if header & 1 == 1 { CompressionKind::None } else { codec })
            };
            bytes.extend(match codec {
                CompressionKind::None => room.read(block),
                CompressionKind::Zlib => room.deflate(block),
                CompressionKind::Snappy => room.snappy(block),
                CompressionKind::Zstd => room.zstandard(block),
                CompressionKind::Lz4 => room.read(&*orc_lz4::decompress(block, block_bytes).map_err(|_| DAMAGED)?),
                CompressionKind::Lzo => room.read(&*orc_lzo::decompress_all(block, None).map_err(|_| DAMAGED)?),
            }?);
        }
        Ok(bytes)
    }
}

/// The sum of the next run of numbers, in the first version of the run-length encoding.
fn run_v1(stream: &mut Cursor) -> Decoded<u128> {
    match stream.byte()? as i8 {
        count @ ..0 => (count..0).map(|_| stream.varint().map(u128::from)).sum(),
        count => {
            let (step, first) = (i128::from(stream.byte()? as i8), i128::from(stream.varint()?));
            Ok((0..i128::from(count) + 3).map(|place| (first + place * step).unsigned_abs()).sum())
        }
    }
}

/// The same in the second version, whose four kinds of run are told by their first two bits.
fn run_v2(stream: &mut Cursor) -> Decoded<u128> {
    let header = stream.byte()?;
    if header >> 6 == 0 {
        let repeated = numbers(stream, 1, 8 * (usize::from(header >> 3) + 1))?[0];
        return Ok(repeated * (u128::from(header & 7) + 3));
    }
    let (code, count) = ((header >> 1) & 31, usize::from(u16::from_be_bytes([header & 1, stream.byte()?])) + 1);
    let bits = width(code);
    match header >> 6 {
        1 => Ok(numbers(stream, count, bits)?.iter().sum()),
        2 => {
            let (third, fourth) = (stream.byte()?, stream.byte()?);
            let (patch_bits, gap_bits) = (width(third & 31), usize::from(fourth >> 5) + 1);
            let entry_bits = (0..32).map(width).find(|&bits| bits >= patch_bits + gap_bits).ok_or(DAMAGED)?;
            let base = numbers(stream, 1, 8 * (usize::from(third >> 5) + 1))?[0];
            let low: u128 = numbers(stream, count, bits)?.iter().map(|value| value + base).sum();
            let patches = numbers(stream, usize::from(fourth & 31), entry_bits)?;
            Ok(patches.iter().fold(low, |sum, entry| sum.saturating_add((entry % (1 << patch_bits)) << bits)))
        }
        _ => {
            let (mut value, step) = (i128::from(stream.varint()?), i128::from(stream.zigzag()?));
            let mut steps = vec![step.unsigned_abs(); if code == 0 { count - 1 } else { 1 }];
            if code != 0 {
                steps.extend(numbers(stream, count.checked_sub(2).ok_or(DAMAGED)?, bits)?);
            }
            Ok(steps.into_iter().fold(value.unsigned_abs(), |sum, size| {
                value += if step > 0 { size as i128 } else { -(size as i128) };
                sum + value.unsigned_abs()
            }))
        }
    }
}

fn width(code: u8) -> usize {
    usize::from(code).checked_sub(24).map_or(usize::from(code) + 1, |wide| [26, 28, 30, 32, 40, 48, 56, 64][wide])
}

/// Numbers that are packed bit by bit, with the highest bit first.
fn numbers(stream: &mut Cursor, count: usize, bits: usize) -> Decoded<Vec<u128>> {
    let bytes = stream.take((count * bits).div_ceil(8))?;
    let append = |value: u128, bit: usize| (value << 1) | u128::from((bytes[bit / 8] >> (7 - bit % 8)) & 1);
    Ok((0..count).map(|place| (place * bits..(place + 1) * bits).fold(0, append)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(run: fn(&mut Cursor) -> Decoded<u128>, hex: &str) -> u128 {
        let bytes = hex::decode(hex).unwrap();
        let mut stream = Cursor(&bytes);
        let sum = run(&mut stream).unwrap();
        assert!(stream.0.is_empty());
        sum
    }

    #[test]
    fn each_kind_of_run_is_summed() {
        assert_eq!(sum(run_v1, "61ff64"), (1..=100).sum());
        assert_eq!(sum(run_v1, "fd02ac0207"), 2 + 300 + 7);
        assert_eq!(sum(run_v2, "0a2710"), 5 * 10_000);
        assert_eq!(sum(run_v2, "4602a530"), 10 + 5 + 3);
        // A base of 16 under 1, 2 and 3, in two bits each. The second has 5 more in its higher bits.
        assert_eq!(sum(run_v2, "82020201106cd0"), 3 * 16 + 1 + 2 + 3 + (5 << 2));
        assert_eq!(sum(run_v2, "c0030a03"), 10 + 8 + 6 + 4);
        assert_eq!(sum(run_v2, "c603020224"), 2 + 3 + 5 + 9);
    }
}
