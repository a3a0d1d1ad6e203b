//! A client, and the thread that serves its logs, errors, delivery reports and OAuth tokens.

use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::time::Duration;

use lockstep_connector::Secrets;
use rdkafka::ClientConfig;
use rdkafka::client::DefaultClientContext;
use rdkafka::config::{NativeClientConfig, RDKafkaLogLevel};
use rdkafka::error::KafkaError;
use rdkafka::types::RDKafkaType;

use super::end_txn::EndTxnCounter;
use super::{ClientError, ClientResult, ErrorCode, Owned, c_string, millis, sys, text};

pub(super) type Queue = Owned<sys::rd_kafka_queue_t>;
pub(super) type Event = Owned<sys::rd_kafka_event_t>;

/// Gets an OAuth token, or says why it cannot. It may block.
pub type TokenSource = Box<dyn Fn() -> Result<Token, String> + Send>;

#[derive(Clone)]
pub struct Token {
    pub value: String,
    /// Milliseconds since 1970.
    pub expires_at_ms: i64,
    pub extensions: Vec<(String, String)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ClientKind {
    Consumer,
    Producer,
}

#[derive(Default)]
struct ConnectionHealth {
    /// The last thing that went wrong with one connection. librdkafka tries again by itself.
    cause: Option<String>,
    broken: Option<ClientError>,
    undelivered: Option<ClientError>,
}

struct Shared {
    events: Queue,
    client: rdkafka::client::Client,
    /// The client's threads write to it, so it is dropped after the client.
    end_txn: EndTxnCounter,
    health: Mutex<ConnectionHealth>,
    closing: AtomicBool,
}

/// Connections to one cluster. Dropping it does not block: its thread closes them.
pub struct Client {
    shared: Arc<Shared>,
    /// Dropped after `shared`, which tells the thread that it holds the last reference.
    _released: mpsc::Sender<()>,
}

impl Client {
    pub fn new(
        kind: ClientKind,
        mut config: ClientConfig,
        tokens: Option<TokenSource>,
        secrets: Secrets,
    ) -> ClientResult<Self> {
        let native = native(config.set_log_level(RDKafkaLogLevel::Info))?;
        let wanted = sys::RD_KAFKA_EVENT_ERROR | sys::RD_KAFKA_EVENT_DR | sys::RD_KAFKA_EVENT_OAUTHBEARER_TOKEN_REFRESH;
        // SAFETY: The configuration is alive, and no client has it yet.
        unsafe { sys::rd_kafka_conf_set_events(native.ptr(), wanted) };
        // SAFETY: Both here and in `Shared`, the client is dropped first.
        let end_txn = unsafe { EndTxnCounter::of(&native) }?;
        let kind =
            if kind == ClientKind::Consumer { RDKafkaType::RD_KAFKA_CONSUMER } else { RDKafkaType::RD_KAFKA_PRODUCER };
        let client = rdkafka::client::Client::new(&config, native, kind, DefaultClientContext).map_err(refused)?;
        // SAFETY: The call returns a new reference to the queue.
        let events =
            unsafe { Owned::new(sys::rd_kafka_queue_get_main(client.native_ptr()), sys::rd_kafka_queue_destroy) }?;
        let shared =
            Arc::new(Shared { events, client, end_txn, health: Mutex::default(), closing: AtomicBool::new(false) });
        let served = shared.clone();
        let (released, release) = mpsc::channel();
        let serve = move || {
            while !served.closing.load(Ordering::Acquire) {
                if let Some(event) = poll(&served.events, Duration::from_secs(60)) {
                    served.serve(&event, tokens.as_ref(), &secrets);
                }
            }
            _ = release.recv();
        };
        (std::thread::Builder::new().name("kafka-events".to_owned()).spawn(serve)).map_err(|error| {
            ClientError::new(ErrorCode::CriticalSystemResource, format!("no thread can be started: {error}"))
        })?;
        Ok(Self { shared, _released: released })
    }

    /// Whether librdkafka takes this value for this setting.
    pub fn accepts(name: &str, value: &str) -> bool {
        native(ClientConfig::new().set(name, value)).is_ok()
    }

    /// Fails from the moment that a login failed or no broker could be reached. Such a client is to be replaced.
    pub fn check(&self) -> ClientResult<()> {
        match &self.shared.health().broken {
            Some(failure) => Err(failure.clone()),
            None => Ok(()),
        }
    }

    /// Adds what is known about the connections to a failure, which on its own often says only "timed out".
    pub fn explain(&self, failure: ClientError) -> ClientError {
        let health = self.shared.health();
        match (failure.code, &health.broken, &health.cause) {
            (
                ErrorCode::OperationTimedOut | ErrorCode::MessageTimedOut | ErrorCode::BrokerTransportFailure,
                Some(broken),
                _,
            ) => broken.clone(),
            (
                ErrorCode::OperationTimedOut | ErrorCode::MessageTimedOut | ErrorCode::BrokerTransportFailure,
                _,
                Some(cause),
            ) => ClientError::new(failure.code, format!("{failure} (the last connection error was: {cause})")),
            _ => failure,
        }
    }

    /// Asks for the partitions and leaders of a topic now, and not at librdkafka's next timer.
    pub fn refresh(&self, topic: &str, timeout: Duration) -> ClientResult<()> {
        self.shared.client.fetch_metadata(Some(topic), timeout).map(drop).map_err(|error| self.explain(failure(&error)))
    }

    /// The names of all the topics that the login may see.
    pub fn topic_names(&self, timeout: Duration) -> ClientResult<Vec<String>> {
        let metadata =
            self.shared.client.fetch_metadata(None, timeout).map_err(|error| self.explain(failure(&error)))?;
        Ok(metadata.topics().iter().map(|topic| topic.name().to_owned()).collect())
    }

    /// The cluster's id as the last metadata gave it, or an empty string.
    pub fn cluster_id(&self) -> String {
        // SAFETY: The call returns null or a string that the caller must free.
        unsafe {
            let pointer = sys::rd_kafka_clusterid(self.ptr(), 0);
            let id = text(pointer);
            sys::rd_kafka_mem_free(self.ptr(), pointer.cast());
            id
        }
    }

    /// How many requests to commit or abort a transaction it has sent.
    pub fn end_txn_requests(&self) -> u64 {
        self.shared.end_txn.sent()
    }

    pub(super) fn ptr(&self) -> *mut sys::rd_kafka_t {
        self.shared.client.native_ptr()
    }

    pub(super) fn new_queue(&self) -> ClientResult<Queue> {
        // SAFETY: The queue is new.
        unsafe { Owned::new(sys::rd_kafka_queue_new(self.ptr()), sys::rd_kafka_queue_destroy) }
    }

    pub(super) fn undelivered(&self) -> Option<ClientError> {
        self.shared.health().undelivered.clone()
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.shared.closing.store(true, Ordering::Release);
        // SAFETY: The queue is alive. It remembers the yield if the thread is not waiting yet.
        unsafe { sys::rd_kafka_queue_yield(self.shared.events.ptr()) }
    }
}

impl Shared {
    fn health(&self) -> MutexGuard<'_, ConnectionHealth> {
        self.health.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn serve(&self, event: &Event, tokens: Option<&TokenSource>, secrets: &Secrets) {
        // SAFETY: Each accessor is used for its own type of event, and what it returns is copied while the event lives.
        unsafe {
            match sys::rd_kafka_event_type(event.ptr()) {
                sys::RD_KAFKA_EVENT_LOG => {
                    let mut facility = ptr::null();
                    let mut line = ptr::null();
                    let mut level = 0;
                    sys::rd_kafka_event_log(event.ptr(), &raw mut facility, &raw mut line, &raw mut level);
                    tracing::debug!(target: "librdkafka", "{}: {}", text(facility), secrets.redact(&text(line)));
                }
                sys::RD_KAFKA_EVENT_ERROR => {
                    if let Err(failure) = error_of(event) {
                        tracing::debug!(target: "librdkafka", "{}", secrets.redact(&failure.text));
                        self.health().note(failure);
                    }
                }
                sys::RD_KAFKA_EVENT_DR => {
                    if let Err(failure) = error_of(event) {
                        self.health().undelivered.get_or_insert(failure);
                    }
                }
                sys::RD_KAFKA_EVENT_OAUTHBEARER_TOKEN_REFRESH => {
                    let token = tokens
                        .map(|source| source().map_err(|cause| ClientError::new(ErrorCode::Authentication, cause)));
                    if let Some(Err(failure)) = token.map(|token| self.set_token(&token?)) {
                        self.health().broken.get_or_insert(failure);
                    }
                }
                _ => {}
            }
        }
    }

    fn set_token(&self, token: &Token) -> ClientResult<()> {
        let pairs = token.extensions.iter().flat_map(|(name, value)| [c_string(name), c_string(value)]);
        let value = c_string(&token.value)?;
        let pairs = pairs.collect::<ClientResult<Vec<_>>>()?;
        let mut pointers = pairs.iter().map(|part| part.as_ptr()).collect::<Vec<_>>();
        let mut cause = [0; 256];
        // SAFETY: The call copies its arguments, and writes a terminated string of at most the given size to `cause`.
        unsafe {
            let code = sys::rd_kafka_oauthbearer_set_token(
                self.client.native_ptr(),
                value.as_ptr(),
                token.expires_at_ms,
                c"lockstep".as_ptr(),
                pointers.as_mut_ptr(),
                pointers.len(),
                cause.as_mut_ptr(),
                cause.len(),
            );
            let unusable = || format!("the OAuth token cannot be used: {}", text(cause.as_ptr()));
            ClientError::check(code).map_err(|_| ClientError::new(ErrorCode::Authentication, unusable()))
        }
    }
}

impl ConnectionHealth {
    fn note(&mut self, failure: ClientError) {
        match failure.code {
            ErrorCode::Authentication | ErrorCode::SSL => _ = self.broken.get_or_insert(failure),
            ErrorCode::AllBrokersDown => {
                let cause = self.cause.clone().unwrap_or(failure.text);
                self.broken.get_or_insert(ClientError::new(failure.code, cause));
            }
            _ => self.cause = Some(failure.text),
        }
    }
}

/// Every use of librdkafka starts here.
///
/// Its threads use OpenSSL even without TLS, for random numbers, and may still be running when the process exits. Left
/// to start by itself, OpenSSL would free its state under them in an exit handler. Started this way, it installs none.
fn native(config: &ClientConfig) -> ClientResult<NativeClientConfig> {
    openssl_sys::init();
    config.create_native_config().map_err(refused)
}

pub(super) fn poll(queue: &Queue, timeout: Duration) -> Option<Event> {
    // SAFETY: The caller owns the event that a poll returns.
    unsafe {
        let event = sys::rd_kafka_queue_poll(queue.ptr(), millis(timeout));
        if event.is_null() { None } else { Owned::new(event, sys::rd_kafka_event_destroy).ok() }
    }
}

pub(super) fn error_of(event: &Event) -> ClientResult<()> {
    // SAFETY: Every type of event has an error and its text.
    unsafe {
        ClientError::check(sys::rd_kafka_event_error(event.ptr()))
            .map_err(|failure| ClientError::new(failure.code, text(sys::rd_kafka_event_error_string(event.ptr()))))
    }
}

fn failure(error: &KafkaError) -> ClientError {
    ClientError::new(error.rdkafka_error_code().unwrap_or(ErrorCode::Fail), error.to_string())
}

/// The wrapper's own text for a refused setting holds the value, which may be a password.
fn refused(error: KafkaError) -> ClientError {
    let text = match error {
        KafkaError::ClientConfig(_, _, name, _) => format!("the value of {name} is not valid"),
        KafkaError::ClientCreation(cause) => cause,
        _ => "a value holds a NUL character".to_owned(),
    };
    ClientError::new(ErrorCode::InvalidConfig, text)
}

#[cfg(test)]
mod tests {
    use super::*;

    const IN_CHILD: &str = "LOCKSTEP_TEST_EXITS";

    unsafe extern "C" {
        safe fn atexit(handler: extern "C" fn()) -> i32;
        safe fn _exit(code: i32) -> !;
    }

    /// Does what one of librdkafka's threads may be doing at that moment.
    extern "C" fn use_openssl() {
        // SAFETY: With no options the call only says whether OpenSSL is still there.
        _exit(if unsafe { openssl_sys::OPENSSL_init_ssl(0, ptr::null()) } == 1 { 42 } else { 1 })
    }

    #[test]
    fn openssl_outlives_the_exit_handlers() {
        if std::env::var_os(IN_CHILD).is_some() {
            // Handlers run in reverse order, so this one comes after any of OpenSSL's.
            atexit(use_openssl);
            drop(Client::new(ClientKind::Producer, ClientConfig::new(), None, Secrets::default()).unwrap());
            return;
        }
        let mut child = std::process::Command::new(std::env::current_exe().unwrap());
        let ended = child.arg("openssl_outlives_the_exit_handlers").env(IN_CHILD, "1").output().unwrap();
        assert_eq!(ended.status.code(), Some(42), "{ended:?}");
    }
}
