//! Schema ids that Confluent's serializers put in a record's headers, and not before its key or value.

use arrow::array::{Array, AsArray, BinaryArray, ListArray, StringArray, UInt32Array};
use lockstep_sql_types::Context;

/// The records that the rows of one call come from.
pub(crate) struct IdHeaders {
    origins: UInt32Array,
    /// The column of values and that of keys, each with the name of its header.
    parts: Vec<(BinaryArray, &'static str)>,
    lists: ListArray,
    names: StringArray,
    contents: BinaryArray,
}

impl IdHeaders {
    /// `None` unless a record has headers.
    pub(crate) fn of(context: &Context) -> Option<Self> {
        let (records, origins) = context.records.as_ref()?;
        let lists = records.column_by_name("headers")?.as_list_opt::<i32>()?;
        let [names, contents] = lists.values().as_struct_opt()?.columns() else { return None };
        let part = |(column, header)| Some((records.column_by_name(column)?.as_binary_opt::<i32>()?.clone(), header));
        Some(Self {
            origins: origins.clone(),
            parts: [("value", "__value_schema_id"), ("key", "__key_schema_id")].into_iter().filter_map(part).collect(),
            lists: lists.clone(),
            names: names.as_string_opt()?.clone(),
            contents: contents.as_binary_opt()?.clone(),
        })
    }

    /// The header for a row's bytes, if those are its record's value or key. Of several, the last counts.
    pub(crate) fn find(&self, row: usize, bytes: &[u8]) -> Option<&[u8]> {
        let record = self.origins.is_valid(row).then(|| self.origins.value(row) as usize)?;
        let offsets = self.lists.value_offsets();
        let headers = offsets[record] as usize..offsets[record + 1] as usize;
        self.parts.iter().find_map(|(column, name)| {
            let last = headers.clone().rfind(|&index| self.names.value(index) == *name)?;
            let is_its = self.contents.is_valid(last) && column.is_valid(record) && column.value(record) == bytes;
            is_its.then(|| self.contents.value(last))
        })
    }
}
