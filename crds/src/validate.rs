//! The rules of a spec that its types do not express. They include all that the CRD checks, for `lockstep run`.

use std::collections::BTreeSet;

use crate::spec::{
    BadRecordPolicy, DeadLetterStore, Delivery, Duration, Function, KafkaSource, Offsets, Output, Setting, Table,
    Trigger, parse_zone,
};
use crate::{SpecError, StreamPipelineSpec, names};

type Checked = Result<(), SpecError>;

fn require(holds: bool, field: impl Into<String>, cause: impl Into<String>) -> Checked {
    if holds { Ok(()) } else { Err(SpecError::new(field, cause)) }
}

fn exactly_one(set: &[bool]) -> bool {
    set.iter().filter(|&&set| set).count() == 1
}

pub(crate) fn spec(spec: &StreamPipelineSpec) -> Checked {
    let id_fits = |id: &String| (1..=320).contains(&id.len()) && !id.contains(char::is_control);
    require(spec.id.as_ref().is_none_or(id_fits), "spec.id", "give it 1 to 320 bytes, with no control characters")?;
    if let Some(zone) = &spec.time_zone {
        parse_zone(zone).map_err(|cause| SpecError::new("spec.timeZone", cause))?;
    }
    source(&spec.source.kafka)?;
    trigger(&spec.trigger, "spec.trigger")?;
    for (list, count, most) in
        [("tables", spec.tables.len(), 64), ("functions", spec.functions.len(), 64), ("views", spec.views.len(), 256)]
    {
        require(count <= most, format!("spec.{list}"), format!("there are {count}, and the limit is {most}"))?;
    }
    let mut relations = BTreeSet::from(["source".to_owned()]);
    for (index, each) in spec.tables.iter().enumerate() {
        sql_name(&each.name, &mut relations, &format!("spec.tables[{index}]"))?;
        table(each, &format!("spec.tables[{index}]"))?;
    }
    for (index, view) in spec.views.iter().enumerate() {
        sql_name(&view.name, &mut relations, &format!("spec.views[{index}]"))?;
        sql(&view.sql, &format!("spec.views[{index}]"))?;
    }
    let mut functions = BTreeSet::new();
    for (index, each) in spec.functions.iter().enumerate() {
        sql_name(&each.name, &mut functions, &format!("spec.functions[{index}]"))?;
        function(each, &format!("spec.functions[{index}].wasm"))?;
    }
    require((1..=64).contains(&spec.outputs.len()), "spec.outputs", "give the pipeline 1 to 64 outputs")?;
    let mut outputs = BTreeSet::new();
    for (index, each) in spec.outputs.iter().enumerate() {
        require(outputs.insert(&each.name), "spec.outputs", "two outputs have the same name; give each its own")?;
        output(each, &format!("spec.outputs[{index}]"))?;
        refuse_feedback_loop(each, &spec.source.kafka, &format!("spec.outputs[{index}]"))?;
    }
    if let Some(seek) = &spec.seek {
        require((1..=63).contains(&seek.request.len()), "spec.seek.request", "give it a name of 1 to 63 bytes")?;
        if let Some(name) = seek.outputs.iter().find(|name| !outputs.contains(name)) {
            return Err(SpecError::new(
                "spec.seek.outputs",
                format!("there is no output `{name}`; correct or remove it"),
            ));
        }
    }
    workers_and_upgrade(spec)
}

fn source(kafka: &KafkaSource) -> Checked {
    let at = |field: &str| format!("spec.source.kafka.{field}");
    require(
        exactly_one(&[kafka.subscribe.is_some(), kafka.subscribe_pattern.is_some(), kafka.assign.is_some()]),
        "spec.source.kafka",
        "set exactly one of subscribe, subscribePattern and assign",
    )?;
    require(kafka.bootstrap_servers.literal() != Some(""), at("bootstrapServers"), "name a broker, as host:port")?;
    let topics = kafka.named_topics();
    let field = if kafka.assign.is_some() { "assign" } else { "subscribe" };
    if let Some(pattern) = &kafka.subscribe_pattern {
        if let Err(error) = regex::Regex::new(pattern) {
            return Err(SpecError::new(at("subscribePattern"), format!("it is not a regular expression: {error}")));
        }
    } else {
        require((1..=1000).contains(&topics.len()), at(field), "name 1 to 1000 topics")?;
    }
    for topic in &topics {
        let cause =
            format!("`{topic}` is not a topic's name; list each on its own, in letters, digits, `.`, `_` and `-`");
        require(names::is_topic(topic), at(field), cause)?;
    }
    let listed = |partitions: &Vec<i32>| !partitions.is_empty() && partitions.iter().all(|&index| index >= 0);
    let assigned = kafka.assign.iter().flat_map(|assign| assign.values()).all(listed);
    require(assigned, at("assign"), "give each topic a list of partitions, numbered from 0")?;
    require(kafka.max_rate_per_partition.is_none_or(|rate| rate > 0), at("maxRatePerPartition"), "make it at least 1")?;
    let group_fits = |group: &String| !group.is_empty() && !group.contains(char::is_control);
    require(kafka.consumer_group.as_ref().is_none_or(group_fits), at("consumerGroup"), "give it a printable name")?;
    if let Some(Offsets::Each(listed)) = &kafka.ending_offsets
        && let Some(topic) = topics.iter().find(|topic| !listed.contains_key(**topic))
    {
        return Err(SpecError::new(at("endingOffsets"), format!("topic {topic} is not listed; add its partitions")));
    }
    let ends_at_once = kafka.ending_offsets == Some(Offsets::Earliest);
    require(
        !ends_at_once,
        at("endingOffsets"),
        "a run that ends at earliest reads nothing; use latest, a time or offsets",
    )
}

fn trigger(trigger: &Trigger, at: &str) -> Checked {
    let interval = trigger.interval.is_none_or(|interval| interval.0.as_millis() >= 10);
    require(interval, format!("{at}.interval"), "make it at least 10ms")?;
    let records = trigger.max_records.is_none_or(|count| (1..=100_000_000).contains(&count));
    require(records, format!("{at}.maxRecords"), "make it between 1 and 100000000")?;
    let bytes = trigger.max_bytes.is_none_or(|size| (1..=1 << 30).contains(&size.bytes()));
    require(bytes, format!("{at}.maxBytes"), "make it between 1 and 1Gi")
}

fn sql_name(name: &str, taken: &mut BTreeSet<String>, at: &str) -> Checked {
    let plain = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    require(plain, format!("{at}.name"), format!("SQL cannot use the name `{name}`; use letters, digits and `_`"))?;
    require(taken.insert(name.to_lowercase()), format!("{at}.name"), format!("`{name}` is taken; choose another name"))
}

fn sql(sql: &str, at: &str) -> Checked {
    require(!sql.trim().is_empty(), format!("{at}.sql"), "it is empty; write a query")?;
    let cause = "${secret:…} cannot stand in SQL, where it would reach rows and errors; use it in connection settings";
    require(!sql.contains(Setting::OPENING), format!("{at}.sql"), cause)
}

fn table(table: &Table, at: &str) -> Checked {
    let kinds = [table.postgres.is_some(), table.mysql.is_some(), table.files.is_some(), table.kafka.is_some()];
    require(exactly_one(&kinds), at, "set exactly one of postgres, mysql, files and kafka")?;
    if let Some(kafka) = &table.kafka {
        let cause = format!("`{}` is not a topic's name; name one, in letters, digits, `.`, `_` and `-`", kafka.topic);
        require(names::is_topic(&kafka.topic), format!("{at}.kafka.topic"), cause)?;
        let cause = "a table from kafka is followed live; remove the field";
        require(table.refresh_interval.is_none(), format!("{at}.refreshInterval"), cause)?;
    }
    if let Some(lookup) = &table.lookup {
        let cause = "only postgres and mysql can be asked by key; remove the field";
        require(table.postgres.is_some() || table.mysql.is_some(), format!("{at}.lookup"), cause)?;
        let rows = lookup.cache_rows.is_none_or(|rows| (0..=100_000_000).contains(&rows));
        require(rows, format!("{at}.lookup.cacheRows"), "make it between 0 and 100000000")?;
        let cause = "a table with lookup has no copy; remove the field";
        require(table.max_bytes.is_none(), format!("{at}.maxBytes"), cause)?;
        require(table.max_disk_bytes.is_none(), format!("{at}.maxDiskBytes"), cause)?;
    }
    let memory = (16 << 10..=1 << 30).contains(&table.max_memory_bytes());
    require(memory, format!("{at}.maxBytes"), "make it between 16Ki and 1Gi")?;
    for (kind, database) in [("postgres", &table.postgres), ("mysql", &table.mysql)] {
        let one = database.as_ref().is_none_or(|database| database.table.is_some() != database.query.is_some());
        require(one, format!("{at}.{kind}"), "set exactly one of table and query")?;
    }
    let interval = table.refresh_interval.is_none_or(|interval| interval >= Duration::from_secs(1));
    require(interval, format!("{at}.refreshInterval"), "make it at least 1s")
}

fn function(function: &Function, at: &str) -> Checked {
    let wasm = &function.wasm;
    require(wasm.config_map.is_some() != wasm.path.is_some(), at, "set exactly one of configMap and path")?;
    let named =
        wasm.config_map.as_ref().is_none_or(|at| names::is_object_name(&at.name) && names::is_data_key(&at.key));
    require(named, format!("{at}.configMap"), "give the name of a ConfigMap, and one of its keys")
}

fn output(output: &Output, at: &str) -> Checked {
    let name = &output.name;
    let plain = name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
    require(plain && name.len() <= 63, format!("{at}.name"), "use up to 63 letters, digits, `_` and `-`")?;
    sql(&output.sql, at)?;
    let identified = output.deduplicate.as_ref().is_none_or(|deduplicate| !deduplicate.columns.is_empty());
    require(identified, format!("{at}.deduplicate.columns"), "name at least one column")?;
    if let Some(state) = &output.state {
        let ttl = state.ttl.is_none_or(|ttl| ttl >= Duration::from_secs(1));
        require(ttl, format!("{at}.state.ttl"), "make it at least 1s")?;
        let partitions = state.partitions.is_none_or(|count| (1..=1024).contains(&count));
        require(partitions, format!("{at}.state.partitions"), "make it between 1 and 1024")?;
    }
    trigger(&output.trigger, &format!("{at}.trigger"))?;
    require(
        (output.bad_records.policy == BadRecordPolicy::DeadLetter) == output.bad_records.target.is_some(),
        format!("{at}.badRecords"),
        "policy DeadLetter needs a target, and the other policies take none",
    )?;
    output.sink.validate(&format!("{at}.sink"))?;
    let sink = output.sink.name();
    require(
        output.sink.capabilities().atomic_commit || output.delivery != Some(Delivery::ExactlyOnce),
        format!("{at}.delivery"),
        format!("{sink} cannot store offsets together with rows, so it cannot give ExactlyOnce; use AtLeastOnce"),
    )
}

/// Refuses an output that writes a topic which the pipeline reads, since each record could come round for ever.
fn refuse_feedback_loop(output: &Output, source: &KafkaSource, at: &str) -> Checked {
    let sink = &output.sink;
    if sink.is_on_another_cluster(source) {
        return Ok(());
    }
    let refuse_if_read = |field: &str, topic: Option<&str>| match topic {
        Some(topic) if source.reads(topic) => Err(SpecError::new(
            format!("{at}.{field}"),
            format!("the pipeline also reads {topic}, so it would feed on its own records; choose another topic"),
        )),
        _ => Ok(()),
    };
    refuse_if_read(&format!("sink.{}.topic", sink.name()), sink.topic_on_source_cluster(source))?;
    // With a watermark the state is in Kafka, and dead letters then go to a topic whatever the sink.
    if sink.capabilities().dead_letters != DeadLetterStore::BesideTarget || output.watermark.is_some() {
        refuse_if_read("badRecords.target", output.bad_records.target.as_deref())?;
    }
    Ok(())
}

fn workers_and_upgrade(spec: &StreamPipelineSpec) -> Checked {
    let workers = &spec.workers;
    require(workers.partitions_per_worker >= 1, "spec.workers.partitionsPerWorker", "make it at least 1")?;
    require(workers.min_replicas >= 1, "spec.workers.minReplicas", "make it at least 1; to stop, set spec.suspend")?;
    require((1..=1000).contains(&workers.max_replicas), "spec.workers.maxReplicas", "make it between 1 and 1000")?;
    require(workers.failover_after >= Duration::from_secs(1), "spec.workers.failoverAfter", "make it at least 1s")?;
    require(spec.upgrade.timeout >= Duration::from_secs(1), "spec.upgrade.timeout", "make it at least 1s")?;
    let tolerance = (0.0..=1.0).contains(&spec.upgrade.bad_record_tolerance);
    require(tolerance, "spec.upgrade.badRecordTolerance", "make it a share between 0 and 1")
}
