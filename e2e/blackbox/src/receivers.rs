//! The far ends of the `http` and `udp` sinks.

use std::net::{TcpListener, UdpSocket};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::HeaderMap;
use tokio::runtime::{Builder, Runtime};

/// The address at which workers reach this machine: on a cluster, the gateway of its network.
fn reachable_host() -> String {
    std::env::var("TESTBED_ADDRESS").unwrap_or("127.0.0.1".to_owned())
}

fn runtime() -> Runtime {
    Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap()
}

/// A request that a [`Webhook`] accepted.
#[derive(Clone)]
pub struct Request {
    /// Its headers.
    pub headers: HeaderMap,
    /// Its body.
    pub body: String,
}

/// An HTTP server that accepts and keeps every request.
pub struct Webhook {
    /// Where to post.
    pub url: String,
    requests: Arc<Mutex<Vec<Request>>>,
    _runtime: Runtime,
}

impl Webhook {
    /// Starts one, which takes this long to answer a request after it has kept it.
    pub fn start(delay: Duration) -> Self {
        let listener = TcpListener::bind((reachable_host(), 0)).unwrap();
        listener.set_nonblocking(true).unwrap();
        let url = format!("http://{}/hook", listener.local_addr().unwrap());
        let (requests, runtime) = (Arc::<Mutex<Vec<Request>>>::default(), runtime());
        let kept = requests.clone();
        let keep = move |headers: HeaderMap, body: String| async move {
            kept.lock().unwrap().push(Request { headers, body });
            tokio::time::sleep(delay).await;
        };
        let routes = axum::Router::new().route("/hook", axum::routing::post(keep));
        runtime.spawn(async { axum::serve(tokio::net::TcpListener::from_std(listener)?, routes).await });
        Self { url, requests, _runtime: runtime }
    }

    /// The requests so far.
    pub fn requests(&self) -> Vec<Request> {
        self.requests.lock().unwrap().clone()
    }
}

/// A UDP socket that keeps every datagram.
pub struct Datagrams {
    /// Where to send.
    pub address: String,
    received: Arc<Mutex<Vec<String>>>,
    _runtime: Runtime,
}

impl Datagrams {
    /// Opens one.
    pub fn listen() -> Self {
        let socket = UdpSocket::bind((reachable_host(), 0)).unwrap();
        socket.set_nonblocking(true).unwrap();
        let address = socket.local_addr().unwrap().to_string();
        let (received, runtime) = (Arc::<Mutex<Vec<String>>>::default(), runtime());
        let kept = received.clone();
        runtime.spawn(async move {
            let (socket, mut bytes) = (tokio::net::UdpSocket::from_std(socket).unwrap(), [0; 2048]);
            while let Ok(length) = socket.recv(&mut bytes).await {
                kept.lock().unwrap().push(String::from_utf8_lossy(&bytes[..length]).into_owned());
            }
        });
        Self { address, received, _runtime: runtime }
    }

    /// The datagrams so far.
    pub fn received(&self) -> Vec<String> {
        self.received.lock().unwrap().clone()
    }
}
