//! One output on one worker: the loop that joins the protocol, the query and the connectors.
//!
//! An output is one stage, or for an aggregation through Kafka a [`chain`] of them. Each stage has a [`StageStatus`] with its
//! tracker, and a driver that carries the tracker's steps out.

mod ahead;
mod assignments;
mod batch;
mod chain;
mod driver;
mod dry_run;
mod group;
mod head_start;
mod health;
mod ledger;
mod planning;
mod records;
mod schedule;
mod sift;
mod size;
mod stage;
mod status;
mod versions;
mod warnings;

use std::sync::Arc;
use std::time::Duration;

use lockstep_protocol::Problem;
use lockstep_sql::Query;
use tokio_util::sync::CancellationToken;

pub use self::assignments::AssignmentFeed;
use self::driver::Driver;
pub use self::dry_run::try_start;
pub use self::group::copy_positions;
pub use self::planning::{open, plan, sink_context};
pub use self::records::Records;
use self::stage::Stage;
pub use self::stage::read_ledger;
pub use self::status::StageStatus;
pub use self::versions::with_fitting_versions;
use crate::worker::WorkerContext;

const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);

/// Runs the output with this index until shutdown. Whatever goes wrong is shown on the board, and tried again.
pub async fn run(site: WorkerContext, index: usize, assignments: AssignmentFeed, status: Arc<StageStatus>) {
    let mut backoff = Backoff::default();
    while let Some(stages) =
        site.shutdown.run_until_cancelled(stages(&site, index, &assignments, &status, Purpose::Run)).await
    {
        match stages {
            Ok((_, stages)) => {
                let mut threads = tokio::task::JoinSet::new();
                for stage in stages {
                    // A thread of its own keeps a long query from holding up anything else, the health endpoint least.
                    threads.spawn_blocking(move || tokio::runtime::Handle::current().block_on(drive(stage)));
                }
                threads.join_all().await;
                break;
            }
            Err(problem) => {
                status.set_trouble(Some(problem));
                backoff.wait(&site.shutdown).await;
            }
        }
    }
    status.ended.cancel();
}

/// What stages are made for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Run,
    /// To see whether they could run. Nothing is created for them.
    Check,
}

/// Plans the query and checks the sink. Until both work, nothing is written to the ledger.
async fn stages(
    site: &WorkerContext,
    index: usize,
    assignments: &AssignmentFeed,
    status: &Arc<StageStatus>,
    purpose: Purpose,
) -> Result<(Query, Vec<Stage>), Problem> {
    let build = |query: Query| async move {
        let stages = match query.staged() {
            Some(staged) => chain::stages(site, index, assignments, status, &query, staged, purpose).await?,
            None => vec![stage::whole(site, index, assignments, status, query.clone()).await?],
        };
        Ok((query, stages))
    };
    let (built, warning) = with_fitting_versions(site, index, build).await?;
    status.set_notices("the schema registry", warning);
    Ok(built)
}

async fn drive(stage: Stage) {
    let (status, shutdown) = (stage.status.clone(), stage.site.shutdown.clone());
    let (mut driver, mut backoff) = (Driver::new(stage), Backoff::default());
    status.set_trouble(None);
    while !shutdown.is_cancelled() {
        let trouble = driver.cycle().await.err();
        status.set_trouble(trouble.clone());
        if trouble.is_some() {
            status.tracker().failed();
            backoff.wait(&shutdown).await;
        } else {
            backoff = Backoff::default();
        }
    }
}

#[derive(Default)]
struct Backoff(Duration);

impl Backoff {
    async fn wait(&mut self, shutdown: &CancellationToken) {
        self.0 = (self.0 * 2).clamp(FIRST_BACKOFF, LONGEST_BACKOFF);
        // The jitter parts two workers that fence each other in turns.
        shutdown.run_until_cancelled(tokio::time::sleep(self.0.mul_f64(rand::random_range(0.5..1.0)))).await;
    }
}
