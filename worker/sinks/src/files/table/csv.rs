//! Tables in CSV, as people save them. Every column is a STRING, as in Spark, so that nothing is guessed of `007`,
//! `1.234` or `01/02/2024`.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use csv::{ReaderBuilder, StringRecord};
use encoding_rs::Encoding;
use lockstep_connector::{Error, Result};
use lockstep_crds::spec::CsvOptions;
use lockstep_crds::text;

use super::columns::{MAX_COLUMNS, too_wide};
use super::quoting::Quoting;
use super::{BATCH_ROWS, DecodeResult};
use crate::files::format::stated_separator;

const SEPARATORS: [u8; 4] = *b",;\t|";
/// How many rows the separator and the header are told from.
const SAMPLE_ROWS: usize = 200;
const MAX_TITLE_ROWS: usize = 10;

pub(super) struct Dialect {
    separator: Option<u8>,
    encoding: Option<&'static Encoding>,
}

/// The text of a file, split at one separator.
#[derive(Clone, Copy)]
struct CsvText<'a> {
    text: &'a str,
    separator: u8,
    escape: Option<u8>,
}

impl Dialect {
    pub(super) fn new(options: &CsvOptions) -> Result<Self> {
        if options.escape_formulas.is_some() {
            return Err(Error::Invalid("files.csv.escapeFormulas applies only to a sink; remove it".into()));
        }
        let encoding = |label: &String| {
            Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
                Error::Invalid(format!("files.csv.encoding: `{label}` is unknown; use a name such as windows-1252"))
            })
        };
        Ok(Self {
            separator: stated_separator(options)?,
            encoding: options.encoding.as_ref().map(encoding).transpose()?,
        })
    }

    pub(super) fn read(&self, bytes: &[u8], add: &mut dyn FnMut(RecordBatch) -> DecodeResult) -> DecodeResult {
        let decoded = self.decode(bytes)?;
        // Old Windows tools end a file with Ctrl-Z.
        let text = decoded.trim_end_matches('\x1a');
        if let Some((before, _)) = text.split_once('\0') {
            let line = before.matches('\n').count() + 1;
            return Err(format!("line {line} has a NUL character; remove it, or save the file as CSV in UTF-8"));
        }
        let (text, declared) = declared_separator(text);
        match self.separator.or(declared) {
            Some(separator) => CsvText::new(text, separator).read(add),
            None => detect(text)?.read(add),
        }
    }

    /// A byte-order mark counts for more than the stated encoding.
    fn decode<'a>(&self, bytes: &'a [u8]) -> DecodeResult<Cow<'a, str>> {
        let has_bom = Encoding::for_bom(bytes).is_some();
        let stated = if has_bom { None } else { self.encoding };
        match stated {
            None => text::decode(bytes).map_err(|cause| format!("{cause}, or set csv.encoding, such as windows-1252")),
            Some(encoding) => (encoding.decode_without_bom_handling_and_without_replacement(bytes))
                .ok_or_else(|| format!("it is not valid {}; correct csv.encoding", encoding.name())),
        }
    }
}

/// Takes off the line `sep=;` that Excel reads. Its line break stays, so that lines keep their numbers.
fn declared_separator(text: &str) -> (&str, Option<u8>) {
    match text.as_bytes() {
        [b's', b'e', b'p', b'=', separator, b'\r' | b'\n', ..] => (&text["sep=;".len()..], Some(*separator)),
        _ => (text, None),
    }
}

/// The separator that gives the earliest header, of those by which most rows are as wide as the header.
fn detect(text: &str) -> DecodeResult<CsvText<'_>> {
    let splits = SEPARATORS.map(|separator| CsvText::new(text, separator));
    let mut fitting: Vec<_> = splits.into_iter().filter_map(|split| Some((split.fit()?, split))).collect();
    fitting.sort_by_key(|(fit, _)| *fit);
    match fitting[..] {
        [(best, first), (next, second), ..] if best == next => Err(format!(
            "its values may be separated by {:?} or by {:?}; set csv.separator",
            char::from(first.separator),
            char::from(second.separator)
        )),
        [(_, best), ..] => Ok(best),
        [] => Ok(splits[0]),
    }
}

/// How many cells a row has, up to its last one that is not blank.
fn filled_width(row: &StringRecord) -> usize {
    row.len() - row.iter().rev().take_while(|cell| cell.trim().is_empty()).count()
}

impl<'a> CsvText<'a> {
    fn new(text: &'a str, separator: u8) -> Self {
        Self { text, separator, escape: Quoting::of(text, separator, false).ok().and_then(|quoting| quoting.escape) }
    }

    /// The rows that are not empty.
    fn rows(self) -> impl Iterator<Item = StringRecord> + 'a {
        let mut builder = ReaderBuilder::new();
        builder.has_headers(false).flexible(true).delimiter(self.separator).escape(self.escape);
        // Text in memory, split at an ASCII character, gives the reader no cause for an error.
        builder.from_reader(self.text.as_bytes()).into_records().flatten().filter(|row| filled_width(row) > 0)
    }

    fn sample(self) -> Vec<StringRecord> {
        self.rows().take(SAMPLE_ROWS).collect()
    }

    /// How many rows stand above the header. Those of a title have only their first cell.
    fn title_rows(sample: &[StringRecord]) -> usize {
        let titles = sample.iter().take_while(|row| filled_width(row) == 1).count();
        let is_wide =
            |rows: &[StringRecord]| rows.len() > 1 && rows.iter().filter(|row| row.len() > 1).count() * 2 > rows.len();
        if titles <= MAX_TITLE_ROWS && is_wide(&sample[titles..]) { titles } else { 0 }
    }

    /// How well the separator fits, if it gives more than one column. Less is better.
    fn fit(self) -> Option<(bool, usize)> {
        let sample = self.sample();
        let titles = Self::title_rows(&sample);
        let (header, rows) = sample.get(titles..)?.split_first().filter(|(header, _)| header.len() > 1)?;
        let ragged =
            rows.iter().filter(|row| row.len() < filled_width(header) || filled_width(row) > header.len()).count();
        Some((ragged * 2 > rows.len(), titles))
    }

    fn line(self, row: &StringRecord) -> usize {
        self.line_at(row.position().map_or(0, |position| position.byte() as usize))
    }

    fn line_at(self, start: usize) -> usize {
        let (before, after) = self.text.as_bytes().split_at(start.min(self.text.len()));
        let skipped = after.iter().take_while(|byte| b"\r\n".contains(byte));
        let line_end = if self.text.contains('\n') { b'\n' } else { b'\r' };
        before.iter().chain(skipped).filter(|&&byte| byte == line_end).count() + 1
    }

    fn header_and_rows(self) -> DecodeResult<(StringRecord, impl Iterator<Item = StringRecord> + 'a)> {
        let mut rows = self.rows().skip(Self::title_rows(&self.sample()));
        Ok((rows.next().ok_or("it has no header row")?, rows))
    }

    fn read(self, add: &mut dyn FnMut(RecordBatch) -> DecodeResult) -> DecodeResult {
        // Spaces around the names show that those around the values are layout as well.
        let is_padded = self.header_and_rows()?.0.iter().any(|name| name.trim() != name);
        let Quoting { text, escape } = Quoting::of(self.text, self.separator, is_padded).map_err(|offset| {
            format!(
                "a quote on line {} is never closed at the end of its value; write a quote inside a value as \"\", or set \
                 csv.separator",
                self.line_at(offset)
            )
        })?;
        CsvText { text: &text, separator: self.separator, escape }.read_rows(is_padded, add)
    }

    fn read_rows(self, is_padded: bool, add: &mut dyn FnMut(RecordBatch) -> DecodeResult) -> DecodeResult {
        let (header, mut rows) = self.header_and_rows()?;
        if filled_width(&header) > MAX_COLUMNS {
            return Err(too_wide());
        }
        loop {
            let chunk: Vec<_> = rows.by_ref().take(BATCH_ROWS).collect();
            for row in &chunk {
                self.check(row, &header)?;
            }
            add(batch(&header, &chunk, is_padded)?)?;
            if chunk.len() < BATCH_ROWS {
                return Ok(());
            }
        }
    }

    fn check(self, row: &StringRecord, header: &StringRecord) -> DecodeResult {
        if row.len() < filled_width(header) || filled_width(row) > filled_width(header) {
            return Err(format!(
                "line {} has {} values, and the header on line {} has {}; quote values and titles that hold {:?}, remove \
                 lines that are no rows, or set csv.separator",
                self.line(row),
                if row.len() < filled_width(header) { row.len() } else { filled_width(row) },
                self.line(header),
                filled_width(header),
                char::from(self.separator)
            ));
        }
        Ok(())
    }
}

fn batch(header: &StringRecord, rows: &[StringRecord], is_padded: bool) -> DecodeResult<RecordBatch> {
    let column = |(index, name): (usize, &str)| {
        let name = if name.trim().is_empty() { format!("_c{index}") } else { name.trim().to_owned() };
        let cells = rows.iter().map(|row| row.get(index).map(|cell| if is_padded { cell.trim() } else { cell }));
        let values: StringArray = cells.map(|cell| cell.filter(|cell| !cell.is_empty())).collect();
        (name, Arc::new(values) as ArrayRef)
    };
    RecordBatch::try_from_iter(header.iter().take(filled_width(header)).enumerate().map(column))
        .map_err(|error| error.to_string())
}
