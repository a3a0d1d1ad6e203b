//! Polls the workers' health endpoints.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use futures::future::join_all;
use lockstep_crds::contract::{HEALTH_PATH, WORKER_PORT};
use tokio::sync::watch;

use super::Subscription;
use super::pod::PodReader;
use crate::object::Kind;
use crate::plan::Probe;

const INTERVAL: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_BOOT_BYTES: usize = 256;
/// How often a ready pod must fail to answer before the network is blamed.
const MISSES_WHILE_READY: u32 = 3;

/// Each pod's last probe, by its UID. The map is absent until every pod has been asked once.
pub type Probes = Option<BTreeMap<String, Probe>>;

/// Asks workers for their boot ids.
#[derive(Clone)]
pub struct Prober {
    client: reqwest::Client,
}

impl Prober {
    pub fn new() -> reqwest::Result<Self> {
        // Only the pod itself is asked, in plain HTTP, so the image needs no certificates.
        let direct = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        Ok(Self { client: direct.tls_certs_only([]).timeout(TIMEOUT).build()? })
    }

    /// Polls a pipeline's workers for as long as the answer is kept, and wakes the pipeline at each change.
    pub fn follow(&self, pipeline: Subscription) -> watch::Receiver<Probes> {
        let (sender, receiver) = watch::channel(None);
        tokio::spawn(self.clone().poll(pipeline, sender));
        receiver
    }

    async fn poll(self, pipeline: Subscription, probes: watch::Sender<Probes>) {
        let mut histories = BTreeMap::<String, ProbeHistory>::new();
        while !probes.is_closed()
            && let Some(snapshot) = pipeline.snapshot()
        {
            let pods: Vec<_> = snapshot.of_revisions(Kind::Pod).map(|(_, pod)| PodReader::new(pod)).collect();
            let answers = join_all(pods.iter().map(|pod| self.ask(pod))).await;
            histories = (pods.iter().zip(answers))
                .map(|(pod, answer)| {
                    let before = histories.remove(&pod.uid()).unwrap_or(ProbeHistory::NeverAnswered { misses: 0 });
                    (pod.uid(), before.after(answer, pod.is_ready()))
                })
                .collect();
            let latest = Some(histories.iter().map(|(uid, history)| (uid.clone(), history.probe())).collect());
            if probes.send_replace(latest.clone()) != latest {
                pipeline.changed.notify_one();
            }
            tokio::time::sleep(INTERVAL).await;
        }
    }

    async fn ask(&self, pod: &PodReader<'_>) -> Option<String> {
        let url = format!("http://{}{HEALTH_PATH}", SocketAddr::new(pod.address()?, WORKER_PORT));
        let mut response = self.client.get(url).send().await.ok().filter(|response| response.status().is_success())?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.ok()? {
            body.extend(chunk);
            if body.len() > MAX_BOOT_BYTES {
                return None;
            }
        }
        Some(String::from_utf8(body).ok()?.trim().to_owned())
    }
}

/// Whether a pod has ever answered: if not, how often it failed to while ready; if so, its last answer.
enum ProbeHistory {
    NeverAnswered { misses: u32 },
    HasAnswered { answer: Option<String> },
}

impl ProbeHistory {
    fn after(self, answer: Option<String>, is_ready: bool) -> Self {
        match self {
            Self::NeverAnswered { misses } if answer.is_none() => {
                Self::NeverAnswered { misses: misses.saturating_add(is_ready.into()) }
            }
            _ => Self::HasAnswered { answer },
        }
    }

    fn probe(&self) -> Probe {
        match self {
            Self::NeverAnswered { misses } if *misses < MISSES_WHILE_READY => Probe::Pending,
            Self::NeverAnswered { .. } => Probe::Unreachable,
            Self::HasAnswered { answer } => answer.clone().map_or(Probe::Silent, Probe::Answered),
        }
    }
}
