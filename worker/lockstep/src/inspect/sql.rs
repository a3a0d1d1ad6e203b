//! `lockstep sql`: one batch query, over a file, a topic, or nothing.

use chrono_tz::Tz;
use lockstep_crds::spec::parse_zone;
use lockstep_sql::{Catalog, Mode, Query, QueryInput};

use super::print::{self, Format};
use super::samples::Samples;
use super::topic::Range;
use crate::exit::Failure;

/// The topic of the records in a file that names none.
pub const SAMPLE_TOPIC: &str = "sample";

#[derive(clap::Args)]
pub struct Arguments {
    /// A Spark SQL query. The records are in the table `source`
    #[arg(allow_hyphen_values = true, value_parser = not_a_flag)]
    query: String,
    #[command(flatten)]
    samples: Samples,
    #[command(flatten)]
    range: Range,
    /// Give `source` the column `headers`
    #[arg(long)]
    include_headers: bool,
    /// The session's time zone, such as Europe/Berlin
    #[arg(long, value_name = "ZONE", default_value = "UTC", allow_hyphen_values = true, value_parser = parse_zone)]
    time_zone: Tz,
    /// How to print the rows
    #[arg(short, long, value_name = "FORMAT", default_value = "table")]
    output: Format,
}

/// A query may start with a comment, which ends at a line break.
fn not_a_flag(text: &str) -> Result<String, &'static str> {
    if text.starts_with('-') && !text.contains('\n') {
        Err("there is no such option; see --help")
    } else {
        Ok(text.to_owned())
    }
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let Arguments { query, samples, range, include_headers, time_zone, output } = arguments;
    let catalog = Catalog { time_zone, include_headers, ..Catalog::default() };
    let query =
        Query::plan(&catalog, &query, Mode::Batch).await.map_err(|error| Failure::Invalid(error.to_string()))?;
    let now_micros = super::now_micros();
    let records = match range.read(include_headers).await? {
        Some(records) => records,
        None if query.reads_source() && !samples.is_given() => {
            let advice = "give it records with --records FILE, --lines FILE, or --brokers and --topic";
            return Err(Failure::Invalid(format!("the query reads `source`; {advice}")));
        }
        None => samples.read(SAMPLE_TOPIC, now_micros, include_headers)?,
    };
    let outcome = query.run(&QueryInput::new(records, now_micros)).await?;
    print::rows(&query, &outcome.rows, time_zone, output)
}
