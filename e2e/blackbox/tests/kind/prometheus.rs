//! A real Prometheus beside the cluster, which scrapes pods through the API server.

use std::io::{Seek, Write};
use std::process::Command;

use lockstep_blackbox::cluster::{OPERATOR_NAMESPACE, get, http_client, tool};
use lockstep_e2e::{Process, wait_for};
use reqwest::blocking::Client;
use serde_json::{Value, json};
use tempfile::TempDir;

pub struct Prometheus {
    _servers: [Process; 2],
    folder: TempDir,
    client: Client,
    namespace: String,
    proxy: String,
    address: String,
}

impl Prometheus {
    /// Starts one for the operator and the workers of a namespace.
    pub fn start(namespace: &str) -> Self {
        let proxy_server =
            Process::spawn(tool("kubectl").args(["proxy", "--port=0", "--accept-paths=/proxy/metrics$"]));
        let folder = TempDir::new().unwrap();
        let files = json!({"files": ["targets.json"], "refresh_interval": "1s"});
        let job = json!({"job_name": "pods", "honor_labels": true, "file_sd_configs": [files]});
        let config = json!({"global": {"scrape_interval": "2s"}, "scrape_configs": [job]});
        std::fs::write(folder.path().join("prometheus.yml"), config.to_string()).unwrap();
        let flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--web.listen-address=127.0.0.1:0"];
        let server = Process::spawn(Command::new("prometheus").current_dir(&folder).args(flags));
        let proxy = wait_for("the proxy to listen", || announced_address(&proxy_server.stdout()));
        let address = wait_for("Prometheus to listen", || announced_address(&server.stderr()));
        let (client, namespace) = (http_client().build().unwrap(), namespace.to_owned());
        let prometheus = Self { _servers: [server, proxy_server], folder, client, namespace, proxy, address };
        prometheus.discover();
        prometheus
    }

    /// Waits until the query gives a number.
    #[track_caller]
    pub fn await_answer(&self, query: &str) {
        let url = reqwest::Url::parse_with_params(&format!("http://{}/api/v1/query", self.address), [("query", query)]);
        let url = url.unwrap();
        wait_for(query, || {
            let answer = self.client.get(url.clone()).send().and_then(|response| response.json::<Value>());
            let answer = answer.unwrap_or_else(|error| error.to_string().into());
            assert_ne!(answer["errorType"], "bad_data", "{query}: {answer}");
            if answer["data"]["result"][0]["value"][1].as_str().is_some_and(|number| number != "NaN") {
                return Ok(());
            }
            // Another test may have replaced the operator.
            self.discover();
            Err(answer)
        });
    }

    /// Has promtool check what each pod serves, and returns all of that.
    pub fn checked_metrics(&self) -> String {
        let fetch = |target: &Value| {
            let url = format!("http://{}{}", self.proxy, target["labels"]["__metrics_path__"].as_str().unwrap());
            self.client.get(url).send()?.error_for_status()?.text()
        };
        let pages =
            wait_for("every pod's metrics", || self.discover().iter().map(fetch).collect::<Result<Vec<_>, _>>());
        for page in &pages {
            let mut file = tempfile::tempfile().unwrap();
            file.write_all(page.as_bytes()).and_then(|()| file.rewind()).unwrap();
            let checked = Command::new("promtool").args(["check", "metrics"]).stdin(file).output().unwrap();
            assert!(checked.status.success(), "{}", String::from_utf8_lossy(&checked.stderr));
        }
        pages.concat()
    }

    /// Finds the pods, and labels them as the chart's PodMonitors do.
    fn discover(&self) -> Vec<Value> {
        let mut targets = Vec::new();
        for namespace in [OPERATOR_NAMESPACE, &self.namespace] {
            let pods = format!("/api/v1/namespaces/{namespace}/pods");
            for pod in get(&pods)["items"].as_array().unwrap().iter().map(|pod| &pod["metadata"]) {
                let name = pod["name"].as_str().unwrap();
                let labels = json!({
                    "__metrics_path__": format!("{pods}/{name}:8080/proxy/metrics"),
                    "namespace": namespace,
                    "pod": name,
                    "pipeline": pod["annotations"]["lockstep.dev/name"].as_str().unwrap_or_default(),
                    "revision": pod["labels"]["lockstep.dev/revision"].as_str().unwrap_or_default(),
                });
                targets.push(json!({"targets": [self.proxy], "labels": labels}));
            }
        }
        let draft = self.folder.path().join("draft");
        std::fs::write(&draft, json!(targets).to_string()).unwrap();
        std::fs::rename(draft, self.folder.path().join("targets.json")).unwrap();
        targets
    }
}

/// The address that a server says it has been given, after asking for any port.
fn announced_address(log: &str) -> Result<String, String> {
    let ports = log.split("127.0.0.1:").skip(1).filter_map(|rest| rest.split_once(char::is_whitespace)?.0.parse().ok());
    ports.into_iter().find(|&port: &u16| port != 0).map(|port| format!("127.0.0.1:{port}")).ok_or(log.to_owned())
}
