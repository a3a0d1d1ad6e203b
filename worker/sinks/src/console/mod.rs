//! JSON lines on standard output.

use std::io::{self, BufWriter, ErrorKind, Write};
use std::time::Duration;

use arrow::array::RecordBatch;
use async_trait::async_trait;
use chrono_tz::Tz;
use lockstep_connector::sink::{Rejection, SinkBatch, SinkContext, Writer};
use lockstep_connector::{Error, Result};
use lockstep_sql_formats::{JsonRows, Microseconds};
use tokio::sync::Mutex;

use crate::open::SinkFactory;

const DEADLINE: Duration = Duration::from_secs(600);

/// Held by the thread that prints, so that a reader who has stopped reading blocks one thread and no more.
static STDOUT_LOCK: Mutex<()> = Mutex::const_new(());

struct Console {
    zone: Tz,
}

pub(crate) const FACTORY: SinkFactory = SinkFactory::new(writer);

/// The writer of a `console` sink.
pub fn writer(context: &SinkContext) -> Result<Box<dyn Writer>> {
    JsonRows::new(&RecordBatch::new_empty(context.schema.clone()), context.zone, true).map_err(Error::Invalid)?;
    Ok(Box::new(Console { zone: context.zone }))
}

fn print(batch: &RecordBatch, zone: Tz) -> io::Result<()> {
    let rows = JsonRows::new(batch, zone, true).map_err(io::Error::other)?.with_microseconds(Microseconds::WhereNeeded);
    let mut out = BufWriter::new(io::stdout().lock());
    let mut line = Vec::new();
    for row in 0..batch.num_rows() {
        line.clear();
        rows.write(row, &mut line);
        line.push(b'\n');
        out.write_all(&line)?;
    }
    out.flush()
}

#[async_trait]
impl Writer for Console {
    async fn target(&mut self) -> Result<String> {
        Ok("console".into())
    }

    async fn write(&mut self, batch: &SinkBatch) -> Result<()> {
        if batch.rows.num_rows() == 0 {
            return Ok(());
        }
        let rows = batch.rows.clone();
        let zone = self.zone;
        let printing = async {
            let guard = STDOUT_LOCK.lock().await;
            tokio::task::spawn_blocking(move || print(&rows, zone).map(|()| drop(guard))).await?
        };
        (tokio::time::timeout(DEADLINE, printing).await.map_err(io::Error::from).flatten()).map_err(|error| match error
            .kind()
        {
            ErrorKind::BrokenPipe => Error::Invalid("standard output has been closed by its reader".into()),
            _ => Error::Outage(format!("standard output cannot be written: {error}")),
        })
    }

    async fn rehearse(&mut self, _: &SinkBatch) -> Result<Vec<Rejection>> {
        Ok(Vec::new())
    }
}
