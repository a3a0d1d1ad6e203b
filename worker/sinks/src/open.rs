//! Chooses an output's writer and ledger, by what its sink can do and by its delivery.

use lockstep_connector::sink::{Sink, SinkContext, Writer};
use lockstep_connector::{Error, Result};
use lockstep_crds::spec::{BadRecordPolicy, DeadLetterStore, Delivery};

use crate::external::{Ledgers, MigratingSink, TargetNameOnly};
use crate::kafka;

/// Makes a [`Sink`] or a [`Writer`], with no I/O.
type Constructor<T> = fn(&SinkContext) -> Result<Box<T>>;

/// How to make one kind of sink. Each sink's folder has one, which `lib.rs` registers.
pub(crate) struct SinkFactory {
    /// Makes the writer for the deliveries whose ledger is outside the sink.
    pub writer: Constructor<dyn Writer>,
    /// Makes the sink for `ExactlyOnce`. It is set if, and only if, the sink declares `atomic_commit`.
    pub exactly_once: Option<Constructor<dyn Sink>>,
    /// For a sink without any kind of key: what the user is told who asks for `Idempotent`, in place of the usual text.
    pub why_not_idempotent: Option<&'static str>,
}

impl SinkFactory {
    /// The factory of a sink that has no ledger of its own.
    pub const fn new(writer: Constructor<dyn Writer>) -> Self {
        Self { writer, exactly_once: None, why_not_idempotent: None }
    }

    pub const fn with_exactly_once(self, sink: Constructor<dyn Sink>) -> Self {
        Self { exactly_once: Some(sink), ..self }
    }
}

/// Makes an output's sink, with no I/O. `deterministic` says whether its query always makes the same rows of a record.
pub fn open(context: &SinkContext, ledgers: Ledgers, deterministic: bool) -> Result<Box<dyn Sink>> {
    let kind = context.output.sink.kind().ok_or_else(|| Error::Invalid("sink: set exactly one field".into()))?;
    let factory = crate::factory(kind);
    debug_assert_eq!(factory.exactly_once.is_some(), context.output.sink.capabilities().atomic_commit);
    let delivery = context.output.delivery_in_force();
    if let Some(reason) = why_not(delivery, context, &factory, deterministic) {
        return Err(Error::Invalid(format!("delivery {delivery:?} cannot be given: {reason}")));
    }
    let Some(exactly_once) = factory.exactly_once else {
        return with_external_ledger(context, ledgers, &factory);
    };
    // The output may have had another delivery before, so its position may be in either ledger.
    let (own, other) = if delivery == Delivery::ExactlyOnce {
        let external = |writer| ledgers.sink(context, Box::new(TargetNameOnly::Unknown(writer)), None);
        (exactly_once(context)?, (factory.writer)(context).map(external))
    } else {
        (with_external_ledger(context, ledgers, &factory)?, exactly_once(context))
    };
    // An output that the other delivery refuses has no position under it.
    Ok(match other {
        Ok(other) => Box::new(MigratingSink::new(own, other)),
        Err(_) => own,
    })
}

fn with_external_ledger(context: &SinkContext, ledgers: Ledgers, factory: &SinkFactory) -> Result<Box<dyn Sink>> {
    let writer = (factory.writer)(context)?;
    let dead_letters = if needs_dead_letter_topic(context) { Some(kafka::dead_letter_writer(context)?) } else { None };
    Ok(ledgers.sink(context, writer, dead_letters))
}

/// Whether the output keeps dead letters, and its sink has no place for them.
fn needs_dead_letter_topic(context: &SinkContext) -> bool {
    context.output.bad_records.policy == BadRecordPolicy::DeadLetter
        && context.output.sink.capabilities().dead_letters == DeadLetterStore::SourceCluster
}

/// Why the sink or the query cannot give a delivery, if it cannot.
fn why_not(delivery: Delivery, context: &SinkContext, factory: &SinkFactory, deterministic: bool) -> Option<String> {
    let name = context.output.sink.name();
    let capabilities = context.output.sink.capabilities();
    if context.merge.is_some() && !(capabilities.merges_aggregates && delivery == Delivery::ExactlyOnce) {
        let reason = "an aggregate is merged in the sink's table, together with its offsets; write it to postgres or \
                      mysql, with delivery ExactlyOnce";
        return Some(reason.to_owned());
    }
    match delivery {
        Delivery::ExactlyOnce if !capabilities.atomic_commit => {
            Some(format!("{name} cannot store offsets together with rows; use AtLeastOnce"))
        }
        Delivery::ExactlyOnce if needs_dead_letter_topic(context) => {
            Some(format!("{name} cannot store dead letters together with rows; use another badRecords.policy"))
        }
        Delivery::Idempotent => why_not_idempotent(context, factory, deterministic),
        Delivery::ExactlyOnce | Delivery::AtLeastOnce | Delivery::AtMostOnce => None,
    }
}

/// `Idempotent` repeats a batch after a crash. So the repeat must have the same rows, and a key must make it harmless.
fn why_not_idempotent(context: &SinkContext, factory: &SinkFactory, deterministic: bool) -> Option<String> {
    let sink = &context.output.sink;
    let name = sink.name();
    if let Some(upsert) = sink.upsert() {
        if upsert.keys.is_empty() {
            return Some(format!(
                "without keys, a repeated row is appended again; set sink.{name}.keys, or use ExactlyOnce"
            ));
        }
    } else if sink.capabilities().keyed_records {
        if !context.schema.fields().iter().any(|field| field.name().eq_ignore_ascii_case("key")) {
            let reason =
                "without a key, a repeated record cannot replace the first; select a column `key`, or use ExactlyOnce";
            return Some(reason.to_owned());
        }
    } else if !sink.capabilities().idempotency_keys {
        return Some(match factory.why_not_idempotent {
            Some(reason) => reason.to_owned(),
            None => format!(
                "{name} has no key by which a receiver could tell a repeated row; use AtLeastOnce or AtMostOnce"
            ),
        });
    }
    if !deterministic {
        let reason = "the query may make other rows when a record is read again; take out what changes between runs, \
                      such as current_timestamp(), a static table or a registry subject with no version, or use another \
                      delivery";
        return Some(reason.to_owned());
    }
    None
}
