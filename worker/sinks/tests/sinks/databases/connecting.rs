//! URLs, logins, rights and TLS.

use lockstep_connector::Secrets;
use lockstep_e2e::services::{self, PASSWORD, USER};
use lockstep_e2e::{Fault, Proxy, unique};
use serde_json::json;

use super::rig::{Rig, Server, assert_invalid, assert_outage, batch, sink_batch};

on_both!(
    urls_are_read_as_people_paste_them,
    a_wrong_url_is_refused_and_never_repeated,
    a_failed_login_names_its_cause,
    a_rotated_password_is_picked_up_and_few_rights_suffice,
    an_append_needs_only_the_documented_rights,
    tls_is_as_strict_as_asked,
);

const COLUMNS: &str = "id INT, name STRING";

async fn urls_are_read_as_people_paste_them(server: Server) {
    let mut rig = Rig::new(server, COLUMNS, json!({}));
    rig.worker().await.commit(&["1|a"]).await;
    let address = rig.db.address.clone();
    let name = rig.db.name.clone();
    let (scheme, other) = server.pick(("postgres", "postgresql"), ("mysql", "mariadb"));
    let down = Proxy::to(&address);
    down.go_down();
    for settings in [
        json!({"url": format!("jdbc:{other}://{address}/{name}?user={USER}&password={PASSWORD}&useUnicode=true")}),
        json!({"url": format!(" {scheme}://{USER}:{}@{address}/{name}\n", PASSWORD.replace('-', "%2D"))}),
        json!({"url": format!("{scheme}://{USER}:{PASSWORD}@{},{address}/{name}", down.address())}),
        json!({"url": format!("{scheme}://no:no@{address}/{name}"), "username": USER, "password": PASSWORD}),
    ] {
        rig.set(settings);
        assert_eq!(rig.worker().await.position, 1);
    }
}

async fn a_wrong_url_is_refused_and_never_repeated(server: Server) {
    let mut rig = Rig::new(server, COLUMNS, json!({}));
    let scheme = server.pick("postgres", "mysql");
    for (url, phrase) in [
        ("oracle://u:hunter2@127.0.0.1/d".to_owned(), "write it as"),
        (format!("{scheme}://u:hunter2?x@127.0.0.1/d"), "percent-encode"),
        (format!("{scheme}://u:1?hunter2@127.0.0.1/d"), "percent-encode"),
        (format!("{scheme}://127.0.0.1/d?user=u&password=a&hunter2"), "write `&` as %26"),
        (format!("{scheme}://127.0.0.1/d?password=a&ssl&hunter2=b"), "write `&` as %26"),
        (format!("{scheme}://127.0.0.1/d?password:hunter2"), "write it as"),
        (format!("{scheme}://u:hunter2@%2Fno%2Fsuch/d"), "write it as"),
        (format!("{scheme}://u:hunter2@127.0.0.1/d?sslmode=maybe"), "sslmode must be"),
        (format!("{scheme}://u:hunter2@127.0.0.1/d?sslrootcert=/ca.crt"), "set caCertificate"),
        (
            format!("{scheme}://u:hunter2@127.0.0.1/d?allowLoadLocalInfile=true"),
            "allowLoadLocalInfile is not supported",
        ),
    ] {
        rig.set(json!({"url": url}));
        assert_invalid(rig.open(), phrase);
        assert!(!rig.open().err().unwrap().to_string().contains("hunter2"));
    }
}

async fn a_failed_login_names_its_cause(server: Server) {
    let mut rig = Rig::new(server, COLUMNS, json!({}));
    rig.set(json!({"url": rig.db.url() + "_missing"}));
    let message = assert_outage(rig.claim(0, 1).await, &format!("{}_missing", rig.db.name));
    assert!(!message.contains(PASSWORD) && !message.contains("://"), "{message}");

    let secrets = tempfile::tempdir().unwrap();
    std::fs::create_dir(secrets.path().join("db")).unwrap();
    rig.context.secrets = Secrets::new(Some(secrets.path().to_owned()));
    rig.set(json!({"url": "${secret:db/url}"}));
    let stranger = rig.db.url().replacen(&format!("{USER}:"), "stranger:", 1);
    let cause = server.pick("stranger", "check the user").to_owned();
    for (url, name) in [(rig.db.url() + "_missing", format!("{}_missing", rig.db.name)), (stranger, cause)] {
        std::fs::write(secrets.path().join("db/url"), url).unwrap();
        assert_outage(rig.claim(0, 1).await, &name);
    }
    rig.set(json!({"url": rig.db.url(), "password": "hunter2"}));
    assert!(!assert_outage(rig.claim(0, 1).await, "check the user and the password").contains("hunter2"));
}

async fn a_rotated_password_is_picked_up_and_few_rights_suffice(server: Server) {
    let mut rig = Rig::new(server, COLUMNS, json!({"keys": ["id"]}));
    rig.worker().await;
    let user = unique("user");
    let secrets = tempfile::tempdir().unwrap();
    let proxy = Proxy::to(&rig.db.address);
    std::fs::create_dir(secrets.path().join("db")).unwrap();
    let set_password = |verb: &str, password: &str, db: &lockstep_e2e::Database| {
        db.execute(&format!("{verb} USER {user} {} '{password}'", server.pick("PASSWORD", "IDENTIFIED BY")));
        std::fs::write(secrets.path().join("db/password"), password).unwrap();
    };
    set_password("CREATE", "first:/?#@", &rig.db);
    rig.db.execute(&format!("GRANT SELECT ON t TO {user}"));
    if server == Server::Mysql {
        rig.db.execute(&format!("GRANT CREATE TEMPORARY TABLES ON * TO {user}"));
    }
    rig.route(&proxy.address());
    rig.set(json!({"username": user, "password": "${secret:db/password}"}));
    rig.context.secrets = Secrets::new(Some(secrets.path().to_owned()));

    let mut sink = rig.open().unwrap();
    let rows = sink_batch(batch(&rig.context.schema, &["1|a"]));
    assert_outage(sink.read().await, "grant");
    assert!(sink.read_if_allowed().await.unwrap().is_empty());
    assert_outage(sink.rehearse(&rows).await, "grant");
    for table in ["t", "lockstep_offsets"] {
        rig.db.execute(&format!("GRANT SELECT, INSERT, UPDATE ON {table} TO {user}"));
    }
    assert_eq!(sink.rehearse(&rows).await, Ok(Vec::new()));
    let mut worker = rig.worker().await;
    worker.commit(&["1|a"]).await;

    set_password("ALTER", "second", &rig.db);
    proxy.cut();
    lockstep_e2e::eventually("a new login", async || worker.claim().await.is_ok()).await;
    worker.commit(&["1|b"]).await;
    assert_eq!(rig.stored(), ["1|b"]);
}

async fn an_append_needs_only_the_documented_rights(server: Server) {
    let mut rig = Rig::new(server, COLUMNS, json!({}));
    let user = unique("user");
    rig.worker().await;
    rig.db.execute(&format!("CREATE USER {user} {} 'pw'", server.pick("PASSWORD", "IDENTIFIED BY")));
    rig.db.execute(&format!("GRANT {} ON t TO {user}", server.pick("INSERT", "SELECT, INSERT")));
    rig.db.execute(&format!("GRANT SELECT, INSERT ON lockstep_offsets TO {user}"));
    rig.set(json!({"username": user, "password": "pw"}));
    assert_outage(rig.open().unwrap().try_rights().await, "cannot write the ledger");
    rig.db.execute(&format!("GRANT UPDATE ON lockstep_offsets TO {user}"));
    assert_eq!(rig.open().unwrap().try_rights().await, Ok(()));
    rig.worker().await.commit(&["1|a"]).await;
    assert_eq!(rig.stored(), ["1|a"]);
    if server == Server::Postgres {
        rig.db.execute("ALTER TABLE t ADD n bigserial");
        let nothing = sink_batch(batch(&rig.context.schema, &[""; 0]));
        assert_outage(rig.open().unwrap().rehearse(&nothing).await, "USAGE on the sequence t_n_seq");
    }
    rig.set(json!({"table": "missing"}));
    assert_outage(rig.open().unwrap().try_rights().await, "grant");
}

/// A server that agrees to TLS and then cannot speak it.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn only_prefer_does_without_tls_after_a_failed_handshake() {
    let mut rig = Rig::new(Server::Postgres, COLUMNS, json!({}));
    let proxy = Proxy::to(&rig.db.address);
    for (mode, connects) in [("prefer", true), ("require", false)] {
        rig.set(json!({"url": format!("{}?sslmode={mode}", rig.db.url_via(&proxy.address()))}));
        proxy.when(|request| request.starts_with(&[0x16, 3]), Fault::DropRequest);
        let mut sink = rig.open().unwrap();
        assert_eq!((sink.read().await.is_ok(), proxy.fired()), (connects, true));
        assert_eq!(sink.warnings().iter().any(|notice| notice.contains("not encrypted")), connects);
    }
}

async fn tls_is_as_strict_as_asked(server: Server) {
    let mut rig = Rig::new(server, COLUMNS, json!({"username": "tls_only"}));
    let ours = Some(services::tls_pem("ca.crt"));
    let theirs = Some(services::tls_pem("other-ca.crt"));
    for (parameters, authority, failure) in [
        ("", &None, None),
        ("sslmode=require", &None, None),
        ("sslmode=verify-ca", &ours, None),
        ("sslmode=verify-full", &ours, None),
        ("sslMode=VERIFY_IDENTITY", &ours, None),
        ("sslmode=disable", &None, Some("cannot connect")),
        ("sslmode=verify-full", &None, Some("certificate")),
        ("sslmode=require", &theirs, Some("certificate")),
        ("", &theirs, Some("certificate")),
    ] {
        rig.set(json!({"url": format!("{}?{parameters}", rig.db.url()), "caCertificate": authority}));
        let outcome = rig.open().unwrap().read().await;
        match failure {
            Some(phrase) => drop(assert_outage(outcome, phrase)),
            None => assert_eq!(outcome, Ok(Default::default()), "{parameters}"),
        }
    }
    // This is the loopback address too, under a name that the certificate does not have.
    let misnamed = rig.db.url().replace("127.0.0.1", "[::ffff:127.0.0.1]");
    rig.set(json!({"url": format!("{misnamed}?sslmode=verify-full"), "caCertificate": ours}));
    assert_outage(rig.open().unwrap().read().await, server.pick("mismatch", "not valid for name"));
    rig.set(json!({"url": format!("{misnamed}?sslmode=verify-ca")}));
    assert_eq!(rig.open().unwrap().read().await, Ok(Default::default()));
    rig.set(json!({"caCertificate": "/etc/ca.crt"}));
    assert_invalid(rig.open().unwrap().read().await, "BEGIN CERTIFICATE");
}
