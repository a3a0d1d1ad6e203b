//! The tutorial, with its parts on a cluster.

use std::sync::PoisonError;

use lockstep_blackbox::cluster::{self, Deployed};
use lockstep_blackbox::tutorial;
use lockstep_e2e::Database;

use crate::API_SERVER;

#[test]
fn the_tutorial_runs_to_its_end() {
    cluster::install();
    let _api_server = API_SERVER.read().unwrap_or_else(PoisonError::into_inner);
    let database = Database::postgres();
    let deployed = Deployed::prepare("error-counts", &database);
    // The reader makes this Secret.
    deployed.kubectl(&["delete", "secret", "db"]);
    tutorial::follow_on_cluster(&deployed.namespace, &database);
}
