//! Chooses an output's writer and ledger, by its sink and its delivery.

use lockstep_connector::sink::{Sink, SinkContext, Writer};
use lockstep_connector::{Error, Result};
use lockstep_crds::spec::{BadRecordPolicy, Delivery, SinkKind};

use crate::external::{Ledgers, Switch, TargetOnly};
use crate::{console, files, http, kafka, mysql, postgres, udp};

/// Makes an output's sink, with no I/O. `deterministic` says whether its query always makes the same rows of a record.
pub fn open(context: &SinkContext, ledgers: Ledgers, deterministic: bool) -> Result<Box<dyn Sink>> {
    let kind = context.output.sink.kind().ok_or_else(|| Error::Invalid("sink: set exactly one field".into()))?;
    let delivery = context.output.delivery_in_force();
    if let Some(reason) = refusal(context, kind, delivery, deterministic) {
        return Err(Error::Invalid(format!("delivery {delivery:?} cannot be given: {reason}")));
    }
    let writer = match kind {
        SinkKind::Postgres(_) => return with_both_ledgers(context, ledgers, postgres::open, postgres::writer),
        SinkKind::Mysql(_) => return with_both_ledgers(context, ledgers, mysql::open, mysql::writer),
        SinkKind::Kafka(_) => return with_both_ledgers(context, ledgers, kafka::open, kafka::writer),
        SinkKind::Files(_) => return with_both_ledgers(context, ledgers, files::open, files::writer),
        SinkKind::Http(spec) => http::writer(context, spec)?,
        SinkKind::Udp(spec) => udp::writer(context, spec)?,
        SinkKind::Console(_) => console::writer(context)?,
    };
    let keeps_dead_letters = context.output.bad_records.policy == BadRecordPolicy::DeadLetter;
    let dead_letters = keeps_dead_letters.then(|| kafka::dead_letter_writer(context)).transpose()?;
    Ok(ledgers.sink(context, writer, dead_letters))
}

/// Opens a sink that has a ledger of its own for `ExactlyOnce`, and an external one for the other deliveries.
fn with_both_ledgers(
    context: &SinkContext,
    ledgers: Ledgers,
    exactly_once: fn(&SinkContext) -> Result<Box<dyn Sink>>,
    writer: fn(&SinkContext) -> Result<Box<dyn Writer>>,
) -> Result<Box<dyn Sink>> {
    let (own, other) = if context.output.delivery_in_force() == Delivery::ExactlyOnce {
        let external = |writer| ledgers.sink(context, Box::new(TargetOnly::Unknown(writer)), None);
        (exactly_once(context)?, writer(context).map(external))
    } else {
        (ledgers.sink(context, writer(context)?, None), exactly_once(context))
    };
    // An output that the other delivery refuses has no position under it.
    Ok(match other {
        Ok(other) => Box::new(Switch::new(own, other)),
        Err(_) => own,
    })
}

/// Why the sink or the query cannot give a delivery, if it cannot.
fn refusal(context: &SinkContext, kind: SinkKind, delivery: Delivery, deterministic: bool) -> Option<String> {
    let sink = kind.name();
    let has_key_column = context.schema.fields().iter().any(|field| field.name().eq_ignore_ascii_case("key"));
    let reason = match (delivery, kind) {
        (Delivery::ExactlyOnce, SinkKind::Postgres(_) | SinkKind::Mysql(_)) => return None,
        _ if context.merge.is_some() => {
            "an aggregate is merged in the sink's table, together with its offsets; write it to postgres or mysql, with \
             delivery ExactlyOnce"
        }
        (Delivery::ExactlyOnce, SinkKind::Http(_) | SinkKind::Udp(_) | SinkKind::Console(_)) => {
            &format!("{sink} cannot store offsets together with rows; use AtLeastOnce")
        }
        (Delivery::ExactlyOnce | Delivery::AtLeastOnce | Delivery::AtMostOnce, _) => return None,
        (Delivery::Idempotent, SinkKind::Postgres(table) | SinkKind::Mysql(table)) if table.keys.is_empty() => {
            &format!("without keys, a repeated row is appended again; set sink.{sink}.keys, or use ExactlyOnce")
        }
        (Delivery::Idempotent, SinkKind::Kafka(_)) if !has_key_column => {
            "without a key, a repeated record cannot replace the first; select a column `key`, or use ExactlyOnce"
        }
        (Delivery::Idempotent, SinkKind::Files(_)) => "a repeated batch makes new files; use ExactlyOnce",
        (Delivery::Idempotent, SinkKind::Udp(_) | SinkKind::Console(_)) => {
            &format!("{sink} has no key by which a receiver could tell a repeated row; use AtLeastOnce or AtMostOnce")
        }
        (Delivery::Idempotent, _) if !deterministic => {
            "the query may make other rows when a record is read again; take out what changes between runs, such as \
             current_timestamp(), a static table or a registry subject with no version, or use another delivery"
        }
        (Delivery::Idempotent, _) => return None,
    };
    Some(reason.to_owned())
}
