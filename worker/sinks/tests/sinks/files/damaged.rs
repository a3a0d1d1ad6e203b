//! Static tables from files that are damaged, or that state sizes which they do not have.

use arrow::array::RecordBatch;
use lockstep_connector::{Error, Result};
use lockstep_e2e::fuzz;
use orc_prost::Message;
use orc_rust::proto::stream::Kind as StreamKind;
use orc_rust::proto::r#type::Kind;
use orc_rust::proto::{ColumnEncoding, Footer, PostScript, Stream, StripeFooter, StripeInformation, Type};
use proptest::prelude::*;
use serde_json::json;
use tempfile::NamedTempFile;

use super::{lines, load};
use crate::fuzz::{block_on, config};
use crate::scripted::assert_fails;

const MAX_BYTES: usize = 1 << 20;

/// pyarrow and fastavro wrote these, with the same rows in each.
const ORC: [&[u8]; 3] =
    [include_bytes!("samples/plain.orc"), include_bytes!("samples/lz4.orc"), include_bytes!("samples/zstd.orc")];
const AVRO: [&[u8]; 2] = [include_bytes!("samples/plain.avro"), include_bytes!("samples/deflate.avro")];
const CSV: [&[u8]; 3] = [
    b"id,name\n1,\"a \"\"b\"\"\nc\"\n2,\"d \\\"e\\\" f\"\n",
    "\u{feff}sep=;\r\nTitle;;\r\n\r\n id ; name ;\r\n1,5 ; é ;\r\n2 ; ;\r\n\x1a".as_bytes(),
    b"\xff\xfea\0\t\0b\0\r\x001\0\t\x002\0",
];
const JSON: [&str; 2] = [
    "{\"id\":1,\"at\":{\"x\":1.5,\"tags\":[\"a\",null]}}\r\n{\"id\":\"b\",\"none\":null}",
    r#"[{"a":[[1],[2,3]],"b":[{"c":true}]}, {"a":[],"b":[{"d":4}]}]"#,
];

fn table(format: &str, bytes: &[u8]) -> Result<RecordBatch> {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    block_on(load(json!({"path": file.path(), "format": format}), MAX_BYTES))
}

fn assert_refused_or_sound(format: &str, bytes: &[u8]) {
    match table(format, bytes) {
        Ok(rows) => rows.columns().iter().for_each(|column| column.to_data().validate_full().unwrap()),
        Err(error) => assert!(matches!(error, Error::Invalid(_)) || bytes.is_empty(), "{error:?}"),
    }
}

#[test]
fn the_samples_are_whole() {
    let expected = lines(&table("avro", AVRO[0]).unwrap());
    assert_eq!(expected.len(), 120);
    for (format, bytes) in ORC.map(|bytes| ("orc", bytes)).into_iter().chain([("avro", AVRO[1])]) {
        assert_eq!(lines(&table(format, bytes).unwrap()), expected);
    }
    for (format, bytes) in CSV.map(|bytes| ("csv", bytes)).into_iter().chain(JSON.map(|text| ("json", text.as_bytes())))
    {
        assert!(table(format, bytes).unwrap().num_rows() > 0);
    }
}

/// An ORC file of one row. Each type is given with its parts, and column 1 has these lengths in this encoding.
fn orc(types: &[(Kind, Vec<u32>)], lengths: &[u8], stated_bytes: u64, encoding: ColumnEncoding) -> Vec<u8> {
    let stream = Stream { kind: Some(StreamKind::Length.into()), column: Some(1), length: Some(stated_bytes) };
    let columns = vec![encoding; types.len()];
    let stripe_footer = StripeFooter { streams: vec![stream], columns, ..Default::default() }.encode_to_vec();
    let stripe = StripeInformation {
        offset: Some(3),
        data_length: Some(lengths.len() as u64),
        footer_length: Some(stripe_footer.len() as u64),
        number_of_rows: Some(1),
        ..Default::default()
    };
    let described = |(kind, parts): &(Kind, Vec<u32>)| Type {
        kind: Some((*kind).into()),
        subtypes: parts.clone(),
        field_names: parts.iter().map(|part| format!("c{part}")).collect(),
        ..Default::default()
    };
    let types = types.iter().map(described).collect();
    let footer = Footer { stripes: vec![stripe], types, number_of_rows: Some(1), ..Default::default() }.encode_to_vec();
    let footer_length = Some(footer.len() as u64);
    let magic = Some("ORC".to_owned());
    let end = PostScript { footer_length, metadata_length: Some(0), magic, ..Default::default() }.encode_to_vec();
    [b"ORC", lengths, &stripe_footer, &footer, &end, &[end.len() as u8]].concat()
}

#[test]
fn an_orc_file_gets_no_memory_and_no_stack_for_the_asking() {
    let nested = |levels: u32| {
        let lists = (2..=levels).map(|next| (Kind::List, vec![next]));
        Vec::from_iter([(Kind::Struct, vec![1])].into_iter().chain(lists).chain([(Kind::Long, vec![])]))
    };
    let none = b"\xff\x00";
    let terabyte = b"\xff\x80\x80\x80\x80\x80\x20";
    let plain = |types: &[_], lengths: &[u8]| orc(types, lengths, lengths.len() as u64, ColumnEncoding::default());
    assert_eq!(lines(&table("orc", &plain(&nested(2), none)).unwrap()), [r#"{"c1":[]}"#]);

    let dictionary = ColumnEncoding { kind: Some(1), dictionary_size: Some(u32::MAX), ..Default::default() };
    for (file, words) in [
        (plain(&nested(65), none), "limit of 64 levels"),
        (plain(&[(Kind::Struct, vec![1]), (Kind::List, vec![1])], none), "damaged"),
        (plain(&nested(2), terabyte), "larger than the limit"),
        (orc(&nested(2), none, 1 << 46, ColumnEncoding::default()), "damaged"),
        (orc(&[(Kind::Struct, vec![1]), (Kind::String, vec![])], none, 2, dictionary), "larger than the limit"),
    ] {
        assert_fails(table("orc", &file), Error::Invalid, words);
    }
}

proptest! {
    #![proptest_config(config(200))]

    #[test]
    fn a_damaged_orc_table_is_refused_or_sound(bytes in any::<u64>().prop_map(fuzz::bytes(&ORC))) {
        assert_refused_or_sound("orc", &bytes);
    }

    #[test]
    fn a_damaged_avro_table_is_refused_or_sound(bytes in any::<u64>().prop_map(fuzz::bytes(&AVRO))) {
        assert_refused_or_sound("avro", &bytes);
    }

    #[test]
    fn a_damaged_csv_table_is_refused_or_sound(bytes in any::<u64>().prop_map(fuzz::bytes(&CSV))) {
        assert_refused_or_sound("csv", &bytes);
    }

    #[test]
    fn a_damaged_json_table_is_refused_or_sound(bytes in any::<u64>().prop_map(fuzz::bytes(&JSON))) {
        assert_refused_or_sound("json", &bytes);
    }
}
