//! `lockstep status`: is it healthy, and if not, what is there to do?

use std::collections::BTreeMap;
use std::io::{ErrorKind, Write};
use std::time::Duration;

use lockstep_crds::names;
use lockstep_crds::status::{OutputStatus, StreamPipelineStatus};
use lockstep_runtime::{Clock, SystemClock};
use serde_json::{Value, json};

use super::client::{PipelineArguments, PipelineClient, Resource};
use super::{indented, json_line};
use crate::exit::Failure;
use crate::inspect::print::{self, Format};
use crate::progress::{self, Meter};

const POLL: Duration = Duration::from_secs(1);
/// How many polls in a row may fail before a watch gives up.
const MAX_FAILED_POLLS: u32 = 60;
const LABEL_WIDTH: usize = 11;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    pipeline: PipelineArguments,
    /// Keep showing it, on a terminal with a progress bar for each backlog
    #[arg(short, long)]
    watch: bool,
    /// How to print the status
    #[arg(short, long, value_name = "FORMAT", default_value = "table")]
    output: Format,
}

pub async fn run(arguments: Arguments) -> Result<(), Failure> {
    let client = arguments.pipeline.connect().await?;
    let on_screen = arguments.output == Format::Table && progress::is_screen(&std::io::stdout());
    let coloured = on_screen && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let describe = |resource: &Resource| match arguments.output {
        Format::Table => status_page(&client, resource, coloured),
        Format::Json => json_line(&status_json(&client, resource)),
    };
    let mut resource = client.resource().await?;
    if !arguments.watch {
        return print::lines([describe(&resource)]);
    }
    let mut shown = String::new();
    let mut meters = BTreeMap::new();
    loop {
        let mut text = describe(&resource);
        if on_screen {
            text = format!("\x1b[H\x1b[J{text}{}", bars(&resource.status, &mut meters));
        }
        if text != shown {
            match writeln!(std::io::stdout(), "{text}") {
                Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
                result => result?,
            }
            shown = text;
        }
        let failed_polls;
        (resource, failed_polls) = poll(&client).await?;
        if failed_polls > 0 {
            shown.clear();
        }
    }
}

/// The resource a moment later, and how many attempts to read it failed.
async fn poll(client: &PipelineClient) -> Result<(Resource, u32), Failure> {
    let mut failed = 0;
    loop {
        tokio::time::sleep(POLL).await;
        match client.resource().await {
            Err(Failure::Failed(cause)) if failed == 0 => print::note(&format!("{cause} (retrying)")),
            Err(_) if failed < MAX_FAILED_POLLS => {}
            result => return Ok((result?, failed)),
        }
        failed += 1;
    }
}

/// The next step for the user. It goes by the condition's reason, which is part of the API, never by its message.
fn advice(client: &PipelineClient, resource: &Resource) -> Option<String> {
    let PipelineClient { name, namespace, .. } = client;
    let command = |verb: &str| format!("lockstep {verb} {name} -n {namespace}");
    let Some(condition) = resource.condition() else {
        return Some(
            "If this lasts, check that the operator runs and watches this namespace:\n\
             kubectl get pods -A -l app.kubernetes.io/name=lockstep-operator"
                .to_owned(),
        );
    };
    Some(match condition.reason.as_str() {
        "Suspended" => format!("To go on: {}", command("resume")),
        "AwaitingPromotion" => format!("To approve it: {}\nTo withdraw it: {}", command("promote"), command("abort")),
        "Upgrading" => format!("Wait. To withdraw the edit: {}", command("abort")),
        "InvalidSpec" | "UpgradeFailed" if resource.status.revision.is_some() => {
            format!("Mend the manifest and apply it, or withdraw the edit: {}", command("abort"))
        }
        "InvalidSpec" | "Invalid" => {
            "Mend the manifest or the target. `lockstep check FILE --connect` tries both.".into()
        }
        "Stopped" => format!(
            "Mend the cause, or seek. To skip one bad record: {} --to past-stopped\n\
             Nothing is lost while Kafka retains the records.",
            command("seek")
        ),
        "SeekRefused" => "Remove spec.seek, or give it another request. The outputs go on meanwhile.".to_owned(),
        "Outage" => "Mend what is named above. The workers retry, and go on by themselves.".to_owned(),
        "Superseded" => "Stop the other owner of the ledger and edit the spec, or delete this pipeline.".to_owned(),
        "WorkerUnavailable" => format!(
            "Look at the pods: kubectl describe pods -n {namespace} -l {}={}",
            names::PIPELINE_LABEL,
            names::stem(name)
        ),
        _ if condition.type_ == "Stalled" => format!("Read its events: kubectl describe sp {name} -n {namespace}"),
        _ if condition.type_ == "Reconciling" => "Wait. It gets there unaided.".to_owned(),
        _ => return None,
    })
}

fn output_row(output: &OutputStatus) -> Value {
    json!({
        "output": output.name, "delivery": output.delivery, "lag": output.lag, "bad": output.bad_records,
        "late": output.late_records, "lost": output.lost_records, "stateKeys": output.state_keys,
        "stateBytes": output.state_bytes, "expiredKeys": output.expired_keys, "sharedKeys": output.shared_keys,
        "stateDiskBytes": output.state_disk_bytes, "restorePercent": output.restore_percent, "message": output.message,
    })
}

fn status_json(client: &PipelineClient, resource: &Resource) -> Value {
    let status = &resource.status;
    let condition = resource.condition();
    json!({
        "namespace": client.namespace, "name": client.name, "phase": status.phase,
        "condition": condition.map(|it| &it.type_), "reason": condition.map(|it| &it.reason),
        "message": condition.map(|it| &it.message), "advice": advice(client, resource),
        "revision": status.revision, "candidate": status.candidate, "replicas": status.replicas,
        "readyReplicas": status.ready_replicas, "partitions": status.partitions, "lag": status.lag,
        "outputs": status.outputs.iter().map(output_row).collect::<Vec<_>>(),
    })
}

fn status_page(client: &PipelineClient, resource: &Resource, coloured: bool) -> String {
    let status = &resource.status;
    let condition = resource.condition();
    let (verdict, colour) = match condition.map(|it| (it.type_.as_str(), it.reason.as_str())) {
        Some(("Ready", "Running")) => ("healthy", 32),
        Some(("Ready", _)) => ("at rest", 32),
        Some(("Stalled", _)) => ("needs you", 31),
        Some(_) => ("not ready", 33),
        None => ("unknown", 33),
    };
    let verdict = if coloured { format!("\x1b[1;{colour}m{verdict}\x1b[0m") } else { verdict.to_owned() };
    let mut lines = vec![format!("{}/{}: {verdict} ({:?})", client.namespace, client.name, status.phase)];
    let mut add_line =
        |label: &str, text: &str| lines.push(format!("{label:<LABEL_WIDTH$}{}", indented(text, LABEL_WIDTH)));
    let message = condition.map_or("the operator has not seen the latest spec yet", |it| it.message.as_str());
    add_line("State:", message);
    if let Some(advice) = advice(client, resource) {
        add_line("To do:", &advice);
    }
    if let Some(condition) = condition {
        add_line("Since:", json!(condition.last_transition_time).as_str().unwrap_or_default());
    }
    if let Some(revision) = status.revision {
        let StreamPipelineStatus { ready_replicas, replicas, partitions, .. } = status;
        add_line(
            "Workers:",
            &format!("{ready_replicas} of {replicas} answer; revision {revision}, {partitions} partitions"),
        );
    }
    if let Some(candidate) = &status.candidate {
        let behind = candidate.behind.map_or("an unknown number of".to_owned(), |count| count.to_string());
        add_line("On trial:", &format!("revision {}, {behind} offsets behind", candidate.revision));
    }
    let rows: Vec<Value> = status.outputs.iter().map(output_row).collect();
    if !rows.is_empty() {
        let counts = [
            "bad",
            "late",
            "lost",
            "stateKeys",
            "stateBytes",
            "stateDiskBytes",
            "restorePercent",
            "expiredKeys",
            "sharedKeys",
        ];
        let counts = counts.into_iter().filter(|count| rows.iter().any(|row| !row[count].is_null()));
        lines.push(super::table(&rows, &["output", "delivery", "lag"].into_iter().chain(counts).collect::<Vec<_>>()));
    }
    for output in &status.outputs {
        // The condition often quotes an output's message. The status has no field that says so, and the text decides only
        // whether the line is printed twice.
        if let Some(own) = &output.message
            && !message.contains(own)
        {
            lines.push(indented(&format!("{}: {own}", output.name), 2));
        }
    }
    lines.join("\n")
}

/// A bar for the candidate and for each output that has a backlog.
fn bars(status: &StreamPipelineStatus, meters: &mut BTreeMap<String, Meter>) -> String {
    let candidate = status.candidate.iter().map(|it| (format!("revision {}", it.revision), it.behind));
    let outputs = status.outputs.iter().map(|output| (print::printable(&output.name), output.lag));
    let backlogs: Vec<_> = candidate.chain(outputs).filter(|(_, left)| *left != Some(0)).collect();
    meters.retain(|label, _| backlogs.iter().any(|(own, _)| own == label));
    let width = backlogs.iter().map(|(label, _)| label.len()).max().unwrap_or(0).min(64);
    let bar = |(label, left): (String, Option<i64>)| {
        let line = meters.entry(label.clone()).or_default().line(SystemClock.uptime(), left?.try_into().ok()?);
        Some(format!("\n{label:<width$} {line}"))
    };
    backlogs.into_iter().filter_map(bar).collect()
}
