//! A schema registry on loopback that follows Confluent's documented REST API, and serves the fixtures' schemas.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use lockstep_sql_formats::{Registry, RegistryAccess};
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use crate::fixtures::MADE;

#[derive(Default)]
pub struct State {
    /// The password that the server wants, and the one that the client sends.
    pub wanted_password: String,
    pub sent_password: String,
    /// What to send instead of each answer, as raw HTTP.
    pub fault: Option<String>,
    /// Versions of a subject above this one are not registered yet.
    pub latest_version: u64,
    pub requests: usize,
    /// The answers for these paths, with their queries. They come before the fixtures.
    pub routes: BTreeMap<String, Value>,
}

pub struct Server {
    pub url: String,
    state: Arc<Mutex<State>>,
}

pub fn reply(status: u16, body: impl std::fmt::Display) -> String {
    let body = body.to_string();
    format!("HTTP/1.1 {status} X\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}", body.len())
}

impl Server {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let state = Arc::new(Mutex::new(State { latest_version: 2, ..State::default() }));
        let shared = state.clone();
        std::thread::spawn(move || listener.incoming().flatten().for_each(|stream| serve(stream, &shared)));
        Self { url, state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn client(&self) -> Registry {
        self.client_for(self.url.clone())
    }

    pub fn client_for(&self, url: String) -> Registry {
        let state = self.state.clone();
        Registry::new(Arc::new(move || {
            let password = Some(state.lock().unwrap().sent_password.clone());
            Ok(RegistryAccess { url: url.clone(), username: Some("user".to_owned()), password })
        }))
    }
}

fn serve(mut stream: TcpStream, state: &Mutex<State>) {
    let head: Vec<_> =
        BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let mut state = state.lock().unwrap();
    state.requests += 1;
    let login = format!("authorization: Basic {}", STANDARD.encode(format!("user:{}", state.wanted_password)));
    let answer = match &state.fault {
        Some(fault) => fault.clone(),
        None if !head.contains(&login) => reply(401, json!({"error_code": 401, "message": "Unauthorized"})),
        None => {
            let path = head[0].split(' ').nth(1).unwrap();
            match state.routes.get(&*percent_decode_str(path).decode_utf8_lossy()) {
                Some(schema) => reply(200, schema),
                None => look_up(path.split('?').next().unwrap(), state.latest_version),
            }
        }
    };
    // The client may hang up on an answer that is too long.
    let _ = stream.write_all(answer.as_bytes());
}

fn look_up(path: &str, latest_version: u64) -> String {
    let mut schemas = MADE["schemas"].as_array().unwrap().iter();
    let is = |value: &Value, text: &str| value.as_u64() == text.parse().ok();
    let (found, code) = match path.split('/').collect::<Vec<_>>()[..] {
        ["", "schemas", "ids", id] => (schemas.find(|schema| is(&schema["id"], id)), 40403),
        ["", "subjects", subject, "versions", version] => {
            let subject = percent_decode_str(subject).decode_utf8_lossy();
            let wanted = |schema: &&Value| {
                let registered = schema["version"].as_u64() <= Some(latest_version);
                registered && schema["subject"] == *subject && (version == "latest" || is(&schema["version"], version))
            };
            (schemas.rfind(wanted), 40401)
        }
        _ => (None, 404),
    };
    found.map_or_else(|| reply(404, json!({"error_code": code, "message": "Not found"})), |schema| reply(200, schema))
}
