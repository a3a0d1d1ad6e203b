//! Measures YAML as it is with its aliases written out. A few lines of them can stand for gigabytes.

use std::cell::Cell;
use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, EnumAccess, Error, MapAccess, SeqAccess, VariantAccess, Visitor};

/// The limit on the expanded size. No manifest without aliases comes near it.
const MAX_BYTES: usize = 64 << 20;
/// The size that each value is charged, besides its text.
const VALUE_BYTES: usize = 20;

/// Reads every document without keeping any of it.
pub(crate) fn check(text: &str) -> Result<(), serde_yaml::Error> {
    let bytes_left = Cell::new(MAX_BYTES);
    serde_yaml::Deserializer::from_str(text).try_for_each(|document| SizeBudget(&bytes_left).deserialize(document))
}

/// A visitor that takes the size of each value from the bytes that are left.
#[derive(Clone, Copy)]
struct SizeBudget<'a>(&'a Cell<usize>);

impl SizeBudget<'_> {
    fn add<E: Error>(self, bytes: usize) -> Result<(), E> {
        let too_much = || E::custom(format!("its aliases stand for more than the limit of {} MiB", MAX_BYTES >> 20));
        self.0.set(self.0.get().checked_sub(bytes).ok_or_else(too_much)?);
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for SizeBudget<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, value: D) -> Result<(), D::Error> {
        self.add(VALUE_BYTES)?;
        value.deserialize_any(self)
    }
}

macro_rules! without_text {
    ($($visit:ident($($kind:ty)?))*) => {
        $(fn $visit<E>(self $(, _: $kind)?) -> Result<(), E> {
            Ok(())
        })*
    };
}

impl<'de> Visitor<'de> for SizeBudget<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value")
    }

    without_text! {
        visit_unit() visit_none() visit_bool(bool) visit_f64(f64)
        visit_i64(i64) visit_u64(u64) visit_i128(i128) visit_u128(u128)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<(), E> {
        self.add(text.len())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while items.next_element_seed(self)?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        while entries.next_entry_seed(self, self)?.is_some() {}
        Ok(())
    }

    fn visit_enum<A: EnumAccess<'de>>(self, tagged: A) -> Result<(), A::Error> {
        tagged.variant_seed(self)?.1.newtype_variant_seed(self)
    }
}
