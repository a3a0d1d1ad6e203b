//! A TCP proxy that breaks connections at a chosen moment. It listens on the same address as its server.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use crate::wait_until;

/// What happens to the connection whose client sends the bytes that were asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The connection is closed, and the server never gets the request.
    DropRequest,
    /// The server gets the request, and the connection is closed in place of its reply.
    DropReply,
    /// The request waits until [`Proxy::release`]. To the server, the client has frozen.
    HoldRequest,
    /// The server gets the request, and its reply waits until [`Proxy::release`].
    HoldReply,
    /// The server never gets the request. The client gets these bytes, and the connection is closed.
    Answer(&'static [u8]),
}

type Matcher = Box<dyn FnMut(&[u8]) -> bool + Send>;

#[derive(Default)]
struct State {
    armed: Option<(Matcher, Fault)>,
    fired: bool,
    holding: bool,
    silent: bool,
    refusing: bool,
    delay: Duration,
    hindered: u64,
    /// Both sockets of each open connection, by its number.
    sockets: BTreeMap<usize, [TcpStream; 2]>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
    closed: AtomicBool,
}

/// Forwards connections to a server. It sees only bytes, so turn TLS off to match on requests.
pub struct Proxy {
    address: SocketAddr,
    shared: Arc<Shared>,
}

impl Proxy {
    /// A proxy in front of `host:port`.
    pub fn to(server: &str) -> Self {
        Self::start(server, false)
    }

    /// A proxy in front of a single Kafka broker. It puts its own port in the broker's replies, so clients stay on it.
    pub fn to_kafka(broker: &str) -> Self {
        Self::start(broker, true)
    }

    /// The `host:port` to connect to.
    pub fn address(&self) -> String {
        self.address.to_string()
    }

    /// Causes the fault once, at the next request that holds these bytes, in upper or lower case.
    pub fn on(&self, bytes: impl AsRef<[u8]>, fault: Fault) {
        let wanted = bytes.as_ref().to_vec();
        self.when(move |request| request.windows(wanted.len()).any(|part| part.eq_ignore_ascii_case(&wanted)), fault);
    }

    /// Causes the fault once, at the next request that the function picks. For Kafka it is given one whole request,
    /// whose bytes 4 and 5 are the API key; otherwise, whatever one read returned.
    pub fn when(&self, matches: impl FnMut(&[u8]) -> bool + Send + 'static, fault: Fault) {
        let matches: Matcher = Box::new(matches);
        self.change(|state| (state.armed, state.fired) = (Some((matches, fault)), false));
    }

    /// Whether the last fault that was asked for has happened.
    pub fn fired(&self) -> bool {
        self.shared.lock().fired
    }

    /// Waits until it has.
    #[track_caller]
    pub fn await_fault(&self) {
        wait_until("the request that the proxy is to break", || self.fired());
    }

    /// Goes on accepting connections, but forwards nothing on any until [`release`](Self::release).
    pub fn go_silent(&self) {
        self.change(|state| state.silent = true);
    }

    /// Delays each request until [`release`](Self::release).
    pub fn slow_down(&self, delay: Duration) {
        self.change(|state| state.delay = delay);
    }

    /// How many requests have met silence or a delay.
    pub fn hindered(&self) -> u64 {
        self.shared.lock().hindered
    }

    /// Closes every connection, and each new one until [`release`](Self::release).
    pub fn go_down(&self) {
        self.change(|state| state.refusing = true);
        self.cut();
    }

    /// Closes every connection.
    pub fn cut(&self) {
        self.change(|state| state.sockets.values().flatten().for_each(|socket| _ = socket.shutdown(Shutdown::Both)));
    }

    /// Forwards whatever was held, and works normally again.
    pub fn release(&self) {
        self.change(|state| (state.holding, state.silent, state.refusing) = (false, false, false));
        self.slow_down(Duration::ZERO);
    }

    /// Withdraws a fault that has not happened yet.
    pub fn disarm(&self) {
        self.change(|state| state.armed = None);
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.shared.lock());
        self.shared.changed.notify_all();
    }

    fn start(server: &str, kafka: bool) -> Self {
        let server: SocketAddr = server.parse().expect("not IP:port");
        let listener = TcpListener::bind((server.ip(), 0)).unwrap();
        let proxy = Self { address: listener.local_addr().unwrap(), shared: Arc::default() };
        let (own, shared) = (proxy.address, proxy.shared.clone());
        thread::spawn(move || {
            let clients = listener.incoming().flatten().take_while(|_| !shared.closed.load(Ordering::SeqCst));
            for (number, client) in clients.enumerate() {
                if !shared.lock().refusing {
                    let rename = kafka.then(|| (advertised(server), advertised(own)));
                    _ = Link { number, client, shared: shared.clone(), rename, reply_fault: Mutex::default() }
                        .open(server);
                }
            }
        });
        proxy
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.closed.store(true, Ordering::SeqCst);
        self.cut();
        self.release();
        // One more connection wakes the thread that accepts them.
        _ = TcpStream::connect(self.address);
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Returns whether the bytes at hand may be forwarded, once they may.
    fn pass(&self, fault: Option<Fault>) -> bool {
        let held = matches!(fault, Some(Fault::HoldRequest | Fault::HoldReply));
        let mut state = self.lock();
        state.fired |= fault.is_some();
        state.holding |= held;
        let blocked =
            |state: &mut State| !self.closed.load(Ordering::SeqCst) && (state.silent || held && state.holding);
        drop(self.changed.wait_while(state, blocked));
        held || fault.is_none()
    }
}

/// How Kafka's protocol spells an address: the host, then the port in four bytes.
fn advertised(address: SocketAddr) -> Vec<u8> {
    [address.ip().to_string().as_bytes(), &u32::from(address.port()).to_be_bytes()].concat()
}

/// Looks at bytes on their way, and returns whether to forward them.
type Inspect = fn(&Link, &mut [u8]) -> bool;

/// One client's connection.
struct Link {
    number: usize,
    client: TcpStream,
    shared: Arc<Shared>,
    rename: Option<(Vec<u8>, Vec<u8>)>,
    reply_fault: Mutex<Option<Fault>>,
}

impl Link {
    fn open(self, server: SocketAddr) -> io::Result<()> {
        let (link, server) = (Arc::new(self), TcpStream::connect(server)?);
        let client = &link.client;
        link.shared.lock().sockets.insert(link.number, [client.try_clone()?, server.try_clone()?]);
        let directions: [(_, _, Inspect); 2] = [(client, &server, Self::request), (&server, client, Self::reply)];
        for (from, to, inspect) in directions {
            to.set_nodelay(true)?;
            let (link, mut from, mut to) = (link.clone(), from.try_clone()?, to.try_clone()?);
            thread::spawn(move || {
                while let Ok(mut bytes) = link.read(&mut from) {
                    if bytes.is_empty() || !inspect(&link, &mut bytes) || to.write_all(&bytes).is_err() {
                        break;
                    }
                }
                // A silent network does not tell the other side that this one has gone.
                link.shared.pass(None);
                _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
                link.shared.lock().sockets.remove(&link.number);
            });
        }
        Ok(())
    }

    fn read(&self, from: &mut TcpStream) -> io::Result<Vec<u8>> {
        if self.rename.is_none() {
            let mut bytes = [0; 1 << 16];
            return from.read(&mut bytes).map(|count| bytes[..count].to_vec());
        }
        let mut length = [0; 4];
        from.read_exact(&mut length)?;
        let mut frame = length.to_vec();
        from.take(u32::from_be_bytes(length).into()).read_to_end(&mut frame)?;
        Ok(frame)
    }

    fn request(&self, bytes: &mut [u8]) -> bool {
        let mut state = self.shared.lock();
        state.hindered += u64::from(state.silent || !state.delay.is_zero());
        let (fault, delay) = (state.armed.take_if(|(matches, _)| matches(bytes)).map(|(_, fault)| fault), state.delay);
        drop(state);
        thread::sleep(delay);
        if let Some(Fault::Answer(answer)) = fault {
            _ = (&self.client).write_all(answer);
        }
        if matches!(fault, Some(Fault::DropReply | Fault::HoldReply)) {
            *self.reply_fault.lock().unwrap() = fault;
            return self.shared.pass(None);
        }
        self.shared.pass(fault)
    }

    fn reply(&self, bytes: &mut [u8]) -> bool {
        if let Some((broker, own)) = &self.rename {
            while let Some(at) = memchr::memmem::find(bytes, broker) {
                bytes[at..at + own.len()].copy_from_slice(own);
            }
        }
        let fault = self.reply_fault.lock().unwrap().take();
        self.shared.pass(fault)
    }
}
