//! CSV tables as people save them.

use arrow::array::{AsArray, RecordBatch};
use lockstep_connector::{Error, Result};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};

use super::lake::Lake;
use super::{lines, load};
use crate::scripted::assert_fails;

const PLAIN: &str = "id,city\n007,Zürich\n2,\"Paris, TX\"\n";

async fn read(bytes: impl Into<Vec<u8>>, options: Value) -> Result<RecordBatch> {
    let lake = Lake::local();
    lake.put("data", bytes).await;
    let mut table = lake.files("csv");
    table["csv"] = options;
    load(table, 1 << 20).await
}

#[tokio::test]
async fn every_way_of_saving_gives_the_same_table() {
    let expected = [r#"{"id":"007","city":"Zürich"}"#, r#"{"id":"2","city":"Paris, TX"}"#];
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let texts = [
        PLAIN,
        &format!("\u{feff}{}\x1a", PLAIN.replace('\n', "\r\n")),
        &PLAIN.replace('\n', "\r"),
        &format!("Cities\n\"As of May 1, 2024\"\n\n{PLAIN}"),
        "Cities, by id\nid;city\n007;Zürich\n2;Paris, TX",
        "sep=|\nid|city\n007|Zürich\n2|Paris, TX",
        "Cities,,\n,,\nid,city,\n007,Zürich,\n,,\n\n2,\"Paris, TX\",\n , ,\n",
        "id\tcity\n007\tZürich\n2\tParis, TX\n",
        "\"id\", \"city\"\n007, \"Zürich\"\n2,  \"Paris, TX\" \n",
        "id | city\n007 | Zürich\n2 | Paris, TX\n",
    ];
    let encoded = [utf16(&format!("\u{feff}{PLAIN}"), u16::to_be_bytes), utf16(PLAIN, u16::to_le_bytes)];
    for bytes in texts.map(|text| text.as_bytes().to_vec()).into_iter().chain(encoded) {
        let table = read(bytes.clone(), json!({})).await;
        assert_eq!(table.map(|table| lines(&table)).unwrap(), expected, "{:?}", String::from_utf8_lossy(&bytes));
    }
    let legacy = read(b"id:city\n007:Z\xfcrich\n2:Paris, TX", json!({"encoding": "windows-1252", "separator": ":"}));
    assert_eq!(lines(&legacy.await.unwrap()), expected);
}

#[tokio::test]
async fn look_alikes_of_a_title_or_a_separator_stay_data() {
    let cases: [(&str, &[&str]); 7] = [
        ("name;price\ntea;1,5\njam;2,5\n", &[r#"{"name":"tea","price":"1,5"}"#, r#"{"name":"jam","price":"2,5"}"#]),
        ("tags\na\nb;c\n", &[r#"{"tags":"a"}"#, r#"{"tags":"b;c"}"#]),
        (",a\n0,\n", &[r#"{"_c0":"0","a":null}"#]),
        ("a,b\n\"say \\\"hi\\\"\",2\n", &[r#"{"a":"say \"hi\"","b":"2"}"#]),
        ("a\n\"55\\\"\"\n\"65\\\"\"\n", &[r#"{"a":"55\""}"#, r#"{"a":"65\""}"#]),
        ("a,b\n\"C:\\\",5\" pipe\n", &[r#"{"a":"C:\\","b":"5\" pipe"}"#]),
        ("a,b\n", &[]),
    ];
    for (text, expected) in cases {
        assert_eq!(lines(&read(text, json!({})).await.unwrap()), expected, "{text:?}");
    }
}

#[tokio::test]
async fn what_is_ambiguous_gets_the_line_and_the_fix() {
    let cases: [(&[u8], &str); 8] = [
        (b"id,city\n1,Z\xfcrich\n", "line 2 is not valid UTF-8; save the file as UTF-8, or set csv.encoding"),
        (b"a,b;c\n1,2;3\n", "set csv.separator"),
        (b"a,b\r\n1,2\r\n\r\n3,4,5\r\n6,7\r\n", "line 4 has 3 values, and the header on line 1 has 2"),
        (b"a;b\n1,5;2\n3,5;4\nTotal\n", "line 4 has 1 values"),
        (b"a,b\n1,\"two\n3,4\n", "a quote on line 2 is never closed"),
        (b"a,b\n1,\"one\"\n2,\"two\n3,\"three\"\n", "a quote on line 3 is never closed"),
        (b"id,ID\n1,2\n", "two columns named `ID`"),
        (b"\n , \n", "no header"),
    ];
    for (bytes, words) in cases {
        assert_fails(read(bytes, json!({})).await, Error::Invalid, words);
    }
    assert_fails(read(PLAIN, json!({"encoding": "klingon"})).await, Error::Invalid, "csv.encoding");
}

#[tokio::test]
async fn whatever_a_csv_library_writes_is_read_back() {
    for seed in 0..200 {
        let mut random = StdRng::seed_from_u64(seed);
        let separator = *b",;\t|".choose(&mut random).unwrap();
        let width = random.random_range(2..5);
        let mut cell = || {
            (0..3)
                .map(|_| *[",", ";", "\t", "|", "\"", "\n", " ", "é", "1"].choose(&mut random).unwrap())
                .collect::<String>()
                + "x"
        };
        let rows: Vec<Vec<_>> = (0..=seed % 5).map(|_| (0..width).map(|_| cell()).collect()).collect();
        let mut writer = csv::WriterBuilder::new().delimiter(separator).from_writer(Vec::new());
        writer.write_record((0..width).map(|column| format!("c{column}"))).unwrap();
        for row in &rows {
            writer.write_record(row).unwrap();
        }

        let table =
            read(writer.into_inner().unwrap(), json!({})).await.unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        let row = |row| table.columns().iter().map(|column| column.as_string::<i32>().value(row)).collect::<Vec<_>>();
        assert_eq!((0..table.num_rows()).map(row).collect::<Vec<_>>(), rows, "seed {seed}");
    }
}
