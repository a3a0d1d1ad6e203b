//! One suite for every ledger. A new sink is a [`targets::Target`] and a line at the end of this file.

mod cases;
pub mod targets;
pub mod worker;

use lockstep_crds::spec::Delivery::{AtLeastOnce, AtMostOnce, ExactlyOnce, Idempotent};

use self::targets::{Folder, Table, Topics};
use self::worker::Rig;

macro_rules! conformance {
    ($($name:ident: $target:expr, $delivery:expr $(, $store:ident)?;)*) => {
        $(conformance!(@cases $name, Rig::new($target, $delivery)$(.$store().await)?, [
            a_kill_at_each_step,
            a_lost_request_at_each_step,
            a_lost_reply_at_each_step,
            a_freeze_at_each_step,
            a_call_that_is_dropped_at_each_step,
            two_workers_with_one_epoch,
            racing_starts,
            a_handover,
            a_commit_from_the_wrong_position,
            positions_belong_to_the_pipeline_and_output
        ]);)*
    };
    (@cases $name:ident, $rig:expr, [$($case:ident),*]) => {
        mod $name {
            use super::*;
            $(#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn $case() {
                cases::$case(&$rig).await;
            })*
        }
    };
}

conformance! {
    postgres: Table::postgres(), ExactlyOnce;
    interop_pgbouncer: Table::pgbouncer(), ExactlyOnce;
    mysql: Table::mysql(), ExactlyOnce;
    kafka: Topics::on(lockstep_e2e::Kafka::shared()), ExactlyOnce;
    local_files: Folder::local(), ExactlyOnce;
    s3: Folder::s3(), ExactlyOnce;
    idempotent: Table::postgres().keyed(), Idempotent;
    at_least_once: Topics::on(lockstep_e2e::Kafka::shared()), AtLeastOnce;
    config_maps: Table::postgres(), AtLeastOnce, in_config_maps;
    at_most_once: Folder::s3(), AtMostOnce;
}
