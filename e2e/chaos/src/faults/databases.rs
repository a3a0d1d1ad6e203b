//! Faults of Postgres and MariaDB themselves.

use std::thread::sleep;
use std::time::Duration;

use lockstep_blackbox::cluster::patch;
use lockstep_e2e::{Database, services, unique, wait_for};
use serde_json::json;

use super::{Effect, met};
use crate::subject::{Sink, Subject};

pub fn crash(subject: &Subject) -> Effect {
    let sessions = met(sessions(subject.sink, &subject.database()), "sessions open")?;
    services::testbed(&["crash", if subject.sink == Sink::Postgres { "postgres" } else { "mysql" }]);
    Ok(sessions)
}

/// The old password stops working, and its sessions end, some seconds before the new one reaches the pods.
pub fn rotate_password(subject: &Subject) -> Effect {
    let (database, password) = (subject.database(), unique("password"));
    let (user, sessions) = (&database.name, met(sessions(subject.sink, &database), "sessions open")?);
    database.execute(&match subject.sink {
        Sink::Postgres => format!("ALTER USER {user} PASSWORD '{password}'"),
        _ => format!("ALTER USER {user} IDENTIFIED BY '{password}'"),
    });
    database.execute(&match subject.sink {
        Sink::Postgres => format!("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = '{user}'"),
        _ => format!("KILL USER {user}"),
    });
    let secret = format!("/api/v1/namespaces/{}/secrets/db", subject.deployed.namespace);
    patch(&secret, &json!({"stringData": {"password": password}}));
    Ok(sessions)
}

/// Gives the tables triggers that raise the server's own error for a full disk while [`fill`] lasts. They count their
/// refusals in a sequence, which no rollback undoes.
pub fn prepare_to_fill(subject: &Subject) {
    let database = subject.database();
    database.execute("CREATE TABLE disk AS SELECT false AS is_full; CREATE SEQUENCE refusals");
    if subject.sink == Sink::Postgres {
        database.execute(
            "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN \
             IF (SELECT is_full FROM disk) THEN PERFORM nextval('refusals'); RAISE disk_full; END IF; \
             RETURN NEW; END $$",
        );
    }
    let action = match subject.sink {
        Sink::Postgres => "EXECUTE FUNCTION refuse()",
        _ => {
            "IF (SELECT is_full FROM disk) THEN DO NEXTVAL(refusals); \
             SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = 1114, MESSAGE_TEXT = 'The table is full'; END IF"
        }
    };
    for table in ["landed", "counts"] {
        let create = format!("CREATE TRIGGER full_{table} BEFORE INSERT ON {table} FOR EACH ROW {action}");
        wait_for(&format!("the pipeline to make {table}"), || database.try_rows(&create));
    }
}

pub fn fill(subject: &Subject, length: Duration) -> Effect {
    let database = subject.database();
    let next = if subject.sink == Sink::Postgres { "SELECT nextval('refusals')" } else { "SELECT NEXTVAL(refusals)" };
    let set_full = |is_full: bool| {
        wait_for("the table disk", || database.try_rows(&format!("UPDATE disk SET is_full = {is_full}")))
    };
    let before = number(&database, next);
    set_full(true);
    sleep(length);
    set_full(false);
    met(number(&database, next) - before - 1, "writes refused")
}

fn sessions(sink: Sink, database: &Database) -> u64 {
    let open = if sink == Sink::Postgres {
        "pg_stat_activity WHERE usename"
    } else {
        "information_schema.processlist WHERE user"
    };
    number(database, &format!("SELECT count(*) FROM {open} = '{}'", database.name))
}

fn number(database: &Database, sql: &str) -> u64 {
    database.rows(sql)[0][0].parse().unwrap()
}
