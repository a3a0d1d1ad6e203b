//! Faults of the proxy in front of a sink.

use std::thread::sleep;
use std::time::{Duration, Instant};

use lockstep_e2e::{Fault, Proxy, try_for};

use super::{Effect, met};
use crate::subject::{Sink, Subject};

/// How long a fault waits for a commit to strike.
const AMBUSH: Duration = Duration::from_secs(10);
const SLOWNESS: Duration = Duration::from_millis(700);
/// The API key of Kafka's request that ends a transaction.
const END_TXN: [u8; 2] = [0, 26];
const NO_ROOM: &[u8] = b"HTTP/1.1 507 Insufficient Storage\r\nContent-Length: 0\r\nConnection: close\r\n\r\n";

/// The sink commits, and the connection is closed in place of its reply.
pub fn lose_reply(Subject { sink, proxy, .. }: &Subject) -> Effect {
    match sink {
        Sink::Postgres | Sink::Mysql => proxy.on("; COMMIT", Fault::DropReply),
        Sink::Kafka => proxy.when(|request| request.get(4..6) == Some(&END_TXN), Fault::DropReply),
        Sink::S3 => proxy.when(|request| upload_path(request).is_some_and(|it| it.contains("/log/")), Fault::DropReply),
    }
    met(strikes(proxy, AMBUSH).into(), "reply to a commit dropped")
}

pub fn slow_down(Subject { proxy, .. }: &Subject, length: Duration) -> Effect {
    met(hinder(proxy, length, || proxy.slow_down(SLOWNESS)), "requests delayed")
}

/// What was sent meanwhile arrives afterwards, even if its sender has given up or died.
pub fn silence(Subject { proxy, .. }: &Subject, length: Duration) -> Effect {
    met(hinder(proxy, length, || proxy.go_silent()), "requests held")
}

/// Answers uploads as an object store does that has no room.
pub fn refuse_uploads(Subject { proxy, .. }: &Subject, length: Duration) -> Effect {
    let (end, mut refused) = (Instant::now() + length, 0);
    while let Some(left) = end.checked_duration_since(Instant::now()) {
        proxy.when(|request| upload_path(request).is_some(), Fault::Answer(NO_ROOM));
        refused += u64::from(strikes(proxy, left));
    }
    met(refused, "uploads refused")
}

fn upload_path(request: &[u8]) -> Option<&str> {
    str::from_utf8(request.strip_prefix(b"PUT ")?.split(|&byte| byte == b' ').next()?).ok()
}

fn strikes(proxy: &Proxy, patience: Duration) -> bool {
    let struck = try_for(patience, || proxy.fired().then_some(()).ok_or(()));
    proxy.disarm();
    struck.is_ok()
}

fn hinder(proxy: &Proxy, length: Duration, begin: impl FnOnce()) -> u64 {
    let before = proxy.hindered();
    begin();
    sleep(length);
    proxy.release();
    proxy.hindered() - before
}
