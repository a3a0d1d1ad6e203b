//! The operator's process, and what it and the API server cost, by its own metrics and by the kernel's accounts.

use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::Context;
use tokio::process::{Child, Command};

/// The unit of the times in `/proc`.
const TICKS_PER_SECOND: f64 = 100.0;
/// Starts a program with the soft limit of open files that a container may get.
const AS_IN_A_CONTAINER: &str = r#"ulimit -Sn 1024 && exec "$0" "$@""#;

/// Dropping this kills the operator.
pub struct Operator {
    process: Child,
    client: reqwest::Client,
    metrics: String,
}

/// Running totals.
pub struct Meter {
    at: Instant,
    writes: f64,
    operator_seconds: f64,
    server_seconds: f64,
}

impl Meter {
    /// What was spent since an earlier reading.
    pub fn totals_since(&self, earlier: &Self) -> String {
        format!(
            "{:.1?}, {} writes, {:.1} CPU s in the operator and {:.1} in the API server and etcd",
            self.at - earlier.at,
            self.writes - earlier.writes,
            self.operator_seconds - earlier.operator_seconds,
            self.server_seconds - earlier.server_seconds,
        )
    }

    fn rates_since(&self, earlier: &Self) -> String {
        let seconds = (self.at - earlier.at).as_secs_f64();
        let writes = self.writes - earlier.writes;
        let cpu_seconds = self.operator_seconds - earlier.operator_seconds;
        format!("{:.1} writes/s, {:.1}% of a core", writes / seconds, cpu_seconds / seconds * 100.0)
    }
}

impl Operator {
    pub async fn start(binary: &str) -> anyhow::Result<Self> {
        let address = std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        let mut command = Command::new("sh");
        command.args(["-c", AS_IN_A_CONTAINER, binary]);
        command.args(["--worker-image=lockstep:test", "--log=warn", &format!("--listen={address}")]);
        let process = command.stdin(Stdio::null()).kill_on_drop(true).spawn()?;
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?;
        let mut operator = Self { process, client, metrics: format!("http://{address}/metrics") };
        crate::until("the operator to listen", async || {
            anyhow::ensure!(operator.process.try_wait()?.is_none(), "{binary} has ended");
            Ok(operator.writes().await.is_ok())
        })
        .await?;
        Ok(operator)
    }

    pub async fn ready_pipelines(&self) -> anyhow::Result<usize> {
        Ok(self.sum(r#"lockstep_pipeline_status{condition="Ready""#).await? as usize)
    }

    pub async fn writes(&self) -> anyhow::Result<f64> {
        self.sum("lockstep_operator_api_writes_total").await
    }

    pub async fn evictions(&self) -> anyhow::Result<f64> {
        self.sum(r#"lockstep_operator_events_total{reason="PodDeleted""#).await
    }

    pub async fn meter(&self) -> anyhow::Result<Meter> {
        let state = std::env::var("TESTBED_STATE")?;
        let of_server = |name| cpu_seconds(std::fs::read_to_string(format!("{state}/pids/{name}"))?.trim().parse()?);
        Ok(Meter {
            writes: self.writes().await?,
            at: Instant::now(),
            operator_seconds: cpu_seconds(self.id()?)?,
            server_seconds: of_server("apiserver")? + of_server("etcd")?,
        })
    }

    /// Watches for a while, and gives the rate of its writes and its share of a core.
    pub async fn cost(&self, window: Duration) -> anyhow::Result<String> {
        let before = self.meter().await?;
        tokio::time::sleep(window).await;
        Ok(self.meter().await?.rates_since(&before))
    }

    pub fn memory(&self) -> anyhow::Result<String> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id()?))?;
        let kibibytes = status.split_once("VmHWM:").and_then(|(_, rest)| rest.split_whitespace().next());
        let peak = kibibytes.context("the kernel gives no peak")?.parse::<f64>()? / 1024.0;
        let files = std::fs::read_dir(format!("/proc/{}/fd", self.id()?))?.count();
        Ok(format!("{peak:.0} MiB resident at its peak, {files} open files"))
    }

    fn id(&self) -> anyhow::Result<u32> {
        self.process.id().context("the operator has ended")
    }

    /// The sum of the series that start like this.
    async fn sum(&self, start: &str) -> anyhow::Result<f64> {
        let page = self.client.get(&self.metrics).send().await?.text().await?;
        let values = page.lines().filter(|line| line.starts_with(start)).filter_map(|line| line.rsplit(' ').next());
        Ok(values.map(str::parse::<f64>).sum::<Result<f64, _>>()?)
    }
}

fn cpu_seconds(process: u32) -> anyhow::Result<f64> {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat"))?;
    let user_and_system = stat.split_whitespace().skip(13).take(2).map(str::parse::<f64>);
    Ok(user_and_system.sum::<Result<f64, _>>()? / TICKS_PER_SECOND)
}
