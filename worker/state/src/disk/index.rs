//! Finds the block that has a key.
//!
//! A file has two levels of index. The top one is always in memory, and leads to the others, which are cached. Each of
//! those leads to some blocks of data, and has a Bloom filter of their keys.

use lockstep_wire::{DecodeResult, Reader, WireWriter};
use twox_hash::XxHash3_64;

use super::block::BlockPlace;

/// With 10 bits for each key, about one in fifty keys that are absent passes the filter.
const FILTER_BITS_PER_KEY: usize = 10;

#[derive(Default)]
pub struct Index {
    /// What all of its keys start with, and `keys` leaves out.
    prefix: Vec<u8>,
    /// For each block, a key that is after all keys of the block before, and not after any of its own.
    keys: Vec<u8>,
    key_ends: Vec<u32>,
    blocks: Vec<BlockPlace>,
    /// All bits of a key are in one word, so a test reads memory once.
    filter: Vec<u64>,
}

pub fn hash_of(key: &[u8]) -> u64 {
    XxHash3_64::oneshot(key)
}

fn filter_word_and_bits(hash: u64, words: usize) -> (usize, u64) {
    let word = ((hash >> 32) * words as u64) >> 32;
    (word as usize, (0..5).fold(0, |bits, n| bits | 1 << ((hash >> (6 * n)) & 63)))
}

impl Index {
    pub fn push(&mut self, key: &[u8], block: BlockPlace) {
        self.keys.extend_from_slice(key);
        self.key_ends.push(self.keys.len() as u32);
        self.blocks.push(block);
    }

    pub fn set_filter(&mut self, hashes: &[u64]) {
        self.filter = vec![0; (hashes.len() * FILTER_BITS_PER_KEY).div_ceil(64)];
        for &hash in hashes {
            let (word, bits) = filter_word_and_bits(hash, self.filter.len());
            self.filter[word] |= bits;
        }
    }

    /// Stores the bytes that all keys start with only once. Neighbouring keys often differ in little else.
    pub fn shorten_keys(&mut self) {
        let (first, last) = (self.key(0), self.key(self.len() - 1));
        let shared = first.iter().zip(last).take_while(|(a, b)| a == b).count();
        let mut shortened = Self { prefix: first[..shared].to_vec(), ..Self::default() };
        for number in 0..self.len() {
            shortened.push(&self.key(number)[shared..], self.blocks[number]);
        }
        *self = shortened;
    }

    pub fn may_have(&self, hash: u64) -> bool {
        let (word, bits) = filter_word_and_bits(hash, self.filter.len());
        self.filter.get(word).is_none_or(|word| word & bits == bits)
    }

    pub fn len(&self) -> usize {
        self.blocks.len()
    }

    /// A block's key, without the prefix that [`Index::shorten_keys`] has taken off.
    pub fn key(&self, number: usize) -> &[u8] {
        let start = if number == 0 { 0 } else { self.key_ends[number - 1] };
        &self.keys[start as usize..self.key_ends[number] as usize]
    }

    pub fn block(&self, number: usize) -> BlockPlace {
        self.blocks[number]
    }

    /// The number of the only block that could have this key.
    pub fn find(&self, key: &[u8]) -> usize {
        let Some(key) = key.strip_prefix(&self.prefix[..]) else {
            return if key < &self.prefix[..] { 0 } else { self.len() - 1 };
        };
        let (mut low, mut high) = (0, self.len());
        while high - low > 1 {
            let middle = low.midpoint(high);
            if self.key(middle) <= key {
                low = middle;
            } else {
                high = middle;
            }
        }
        low
    }

    pub fn memory_bytes(&self) -> usize {
        let blocks_bytes = self.len() * (size_of::<u32>() + size_of::<BlockPlace>());
        size_of::<Self>() + self.prefix.len() + self.keys.len() + blocks_bytes + size_of_val(&self.filter[..])
    }

    pub fn write(&self, bytes: &mut Vec<u8>) {
        bytes.put_bytes(&self.prefix);
        bytes.put_bytes(&self.keys);
        bytes.put_varint(self.len() as u64);
        for (end, block) in self.key_ends.iter().zip(&self.blocks) {
            bytes.put_varint((*end).into());
            block.write(bytes);
        }
        bytes.extend(self.filter.iter().flat_map(|word| word.to_le_bytes()));
    }

    pub fn read(bytes: &[u8]) -> DecodeResult<Self> {
        let mut reader = Reader(bytes);
        let prefix = reader.bytes()?.to_vec();
        let keys = reader.bytes()?.to_vec();
        let count = (reader.varint()? as usize).min(bytes.len());
        let (mut key_ends, mut blocks) = (Vec::with_capacity(count), Vec::with_capacity(count));
        for _ in 0..count {
            key_ends.push(reader.varint()? as u32);
            blocks.push(BlockPlace::read(&mut reader)?);
        }
        if !key_ends.is_sorted() || key_ends.last() != Some(&(keys.len() as u32)) {
            return Err("an index is malformed".into());
        }
        let filter = reader.0.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word)).collect();
        Ok(Self { prefix, keys, key_ends, blocks, filter })
    }
}
