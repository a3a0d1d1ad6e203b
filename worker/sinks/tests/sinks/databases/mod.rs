//! The Postgres and MySQL connectors. What holds for both is written once, and runs against each.

/// Makes a test for each server out of each of these functions of a [`rig::Server`].
macro_rules! on_both {
    ($($test:ident),+ $(,)?) => {
        on_both!(@on on_postgres Postgres $($test)+);
        on_both!(@on on_mysql Mysql $($test)+);
    };
    (@on $module:ident $server:ident $($test:ident)+) => {
        mod $module {
            $(
                #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
                async fn $test() {
                    super::$test(super::Server::$server).await;
                }
            )+
        }
    };
}

mod bad_rows;
mod compaction;
mod connecting;
mod counters;
mod faults;
mod keys;
mod ledger;
mod lookup;
mod mysql;
mod postgres;
mod postgres_tls;
mod rig;
mod static_tables;
mod tables;
