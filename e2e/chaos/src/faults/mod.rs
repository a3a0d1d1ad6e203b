//! The faults. Each breaks something, heals it, and says what shows that it took effect. None helps a pipeline.

mod databases;
mod edits;
mod links;
mod nodes;
mod processes;

pub use self::databases::prepare_to_fill;
use crate::node::Node;
use crate::plan::{Fault, Kind};
use crate::scene::Scene;
use crate::subject::Sink;

/// The evidence that a fault took effect, or why it missed.
pub type Effect = Result<String, String>;

const API_SERVER_PORT: &str = "6443";

/// Returns once the fault is over.
pub fn inject(scene: &Scene, &Fault { kind, sink, length, choice, .. }: &Fault) -> Effect {
    let subject = scene.subject(sink);
    let either_node = [Node::Fragile, Node::ControlPlane][choice % 2];
    let port = |address: &str| address.rsplit(':').next().unwrap().to_owned();
    let on_pipeline =
        |effect: Effect| effect.map(|it| format!("{sink:?}: {it}")).map_err(|it| format!("{sink:?}: {it}"));
    match kind {
        Kind::KillWorker => on_pipeline(processes::worker(subject, choice).and_then(processes::kill)),
        Kind::FreezeWorker => {
            on_pipeline(processes::worker(subject, choice).and_then(|worker| processes::freeze(worker, length)))
        }
        Kind::KillOperator => processes::kill(processes::operator()?),
        Kind::FreezeOperator => processes::freeze(processes::operator()?, length),
        Kind::StopNode => nodes::stop(length),
        Kind::PauseNode => nodes::pause(length),
        Kind::CutFromApiServer => nodes::cut(Node::Fragile, kind, &[API_SERVER_PORT.to_owned()], length),
        Kind::CutFromKafka => nodes::cut(either_node, kind, &[port(scene.topic.bootstrap())], length),
        Kind::CutFromSinks => {
            nodes::cut(either_node, kind, &scene.subjects.each_ref().map(|it| port(&it.proxy.address())), length)
        }
        Kind::RestartApiServer => processes::restart_api_server(),
        Kind::RestartBroker => {
            scene.brokers.kill(1);
            scene.brokers.restart(1);
            Ok("killed, and serving again".to_owned())
        }
        Kind::RestartDatabase => on_pipeline(databases::crash(subject)),
        Kind::LoseReply => on_pipeline(links::lose_reply(subject)),
        Kind::SlowSink => on_pipeline(links::slow_down(subject, length)),
        Kind::FullSink if sink == Sink::S3 => on_pipeline(links::refuse_uploads(subject, length)),
        Kind::FullSink => on_pipeline(databases::fill(subject, length)),
        Kind::SilentSink => on_pipeline(links::silence(subject, length)),
        Kind::GoodUpgrade => on_pipeline(edits::upgrade(subject)),
        Kind::BrokenUpgrade => on_pipeline(edits::break_query(subject, choice)),
        Kind::Resize => on_pipeline(edits::resize(subject, choice)),
        Kind::AddPartition => {
            let partitions = scene.topic.partitions() + 1;
            scene.feed.grow_to(partitions);
            Ok(format!("the topic has {partitions}"))
        }
        Kind::RotatePassword => on_pipeline(databases::rotate_password(subject)),
    }
}

/// A fault took effect if it met anything.
fn met(count: u64, what: &str) -> Effect {
    if count > 0 { Ok(format!("{count} {what}")) } else { Err(format!("no {what}")) }
}
