use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lockstep_connector::source::TopicClient;

use super::StageStatus;
use crate::worker::WorkerContext;

const INTERVAL: Duration = Duration::from_secs(2);
/// Kafka forgets the offsets of a group without members some days after they were committed.
const KEEP_ALIVE: Duration = Duration::from_secs(3600);
const LAST_COPY_TIMEOUT: Duration = Duration::from_secs(3);

/// Copies an output's positions to its consumer group, for lag tools. Nothing ever resumes from the copy.
pub async fn copy_positions(site: WorkerContext, status: Arc<StageStatus>) {
    let group = site.pipeline.consumer_group(&status.name);
    let (mut copied, mut copied_at) = (BTreeMap::new(), Instant::now());
    let keep_copying = async {
        loop {
            tokio::time::sleep(INTERVAL).await;
            let positions = status.tracker().positions();
            if positions.is_empty() || (positions == copied && copied_at.elapsed() < KEEP_ALIVE) {
                continue;
            }
            let result = site.source.copy_positions(&group, &positions).await;
            if result.is_ok() {
                (copied, copied_at) = (positions, Instant::now());
            }
            let warning = |error| format!("positions are not being copied to the consumer group {group}: {error}");
            status.set_notices("the consumer group", result.err().map(warning));
        }
    };
    status.ended.run_until_cancelled(keep_copying).await;
    let positions = status.tracker().positions();
    if !positions.is_empty() && positions != copied {
        // The next worker copies them anyway.
        let _ = tokio::time::timeout(LAST_COPY_TIMEOUT, site.source.copy_positions(&group, &positions)).await;
    }
}
