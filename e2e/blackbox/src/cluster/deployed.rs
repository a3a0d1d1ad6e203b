//! One pipeline on the cluster, in a namespace of its own.

use lockstep_e2e::{Database, Process, unique, wait_for};
use serde_json::{Value, json};

use super::{OPERATOR_NAMESPACE, create, get, install, kubectl, tool, try_apply};
use crate::Pipeline;

/// A worker's pod.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pod {
    /// Its name.
    pub name: String,
    /// What tells it from a later pod of the same name.
    pub uid: String,
    /// Its node, once it has one.
    pub node: String,
    /// How often its container was restarted.
    pub restarts: u64,
}

/// A pipeline in a namespace that enforces the `restricted` Pod Security Standard. Dropping this deletes the namespace.
pub struct Deployed {
    /// The namespace.
    pub namespace: String,
    /// The pipeline's name.
    pub name: String,
}

impl Deployed {
    /// Makes a namespace whose Secret `db` has the database's `uri`, and applies the pipeline there.
    pub fn new(pipeline: &Pipeline, database: &Database) -> Self {
        let deployed = Self::prepare(&pipeline.name, database);
        deployed.apply(pipeline);
        deployed
    }

    /// Only makes the namespace and the Secret.
    pub fn prepare(name: &str, database: &Database) -> Self {
        let deployed = Self::without_secrets(name);
        let secret = json!({"metadata": {"name": "db"}, "stringData": {"uri": database.url()}});
        create(&format!("/api/v1/namespaces/{}/secrets", deployed.namespace), &secret);
        deployed
    }

    /// Only makes the namespace.
    pub fn without_secrets(name: &str) -> Self {
        install();
        let namespace = unique("test").replace('_', "-");
        let labels = json!({"pod-security.kubernetes.io/enforce": "restricted"});
        create("/api/v1/namespaces", &json!({"metadata": {"name": namespace, "labels": labels}}));
        Self { namespace, name: name.to_owned() }
    }

    /// Applies the pipeline, or an edit of it.
    #[track_caller]
    pub fn apply(&self, pipeline: &Pipeline) {
        try_apply(&pipeline.yaml(), &["-n", &self.namespace]).expect(0, &[]);
    }

    /// Runs kubectl in the namespace.
    #[track_caller]
    pub fn kubectl(&self, arguments: &[&str]) -> String {
        kubectl(&[&["-n", &self.namespace], arguments].concat())
    }

    /// The whole resource.
    pub fn resource(&self) -> Value {
        get(&self.path())
    }

    /// The resource's path in the API.
    pub fn path(&self) -> String {
        format!("/apis/lockstep.dev/v1alpha1/namespaces/{}/streampipelines/{}", self.namespace, self.name)
    }

    /// The namespace's objects of a core kind, such as `configmaps`.
    pub fn list(&self, kind: &str) -> Vec<Value> {
        let list = get(&format!("/api/v1/namespaces/{}/{kind}", self.namespace));
        list["items"].as_array().cloned().unwrap_or_default()
    }

    /// The pods, in order of name.
    pub fn pods(&self) -> Vec<Pod> {
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let pod = |pod: &Value| Pod {
            name: text(&pod["metadata"]["name"]),
            uid: text(&pod["metadata"]["uid"]),
            node: text(&pod["spec"]["nodeName"]),
            restarts: pod["status"]["containerStatuses"][0]["restartCount"].as_u64().unwrap_or(0),
        };
        self.list("pods").iter().map(pod).collect()
    }

    /// Waits until there are this many pods.
    #[track_caller]
    pub fn await_pods(&self, count: usize) -> Vec<Pod> {
        poll(&format!("{count} pods"), || {
            let pods = self.pods();
            if pods.len() == count { Ok(pods) } else { Err(pods) }
        })
    }

    /// Waits for a status that describes the latest spec and passes the test.
    #[track_caller]
    pub fn await_status(&self, what: &str, test: impl Fn(&Value) -> bool) -> Value {
        poll(what, || {
            let resource = self.resource();
            let status = &resource["status"];
            let current = status["observedGeneration"] == resource["metadata"]["generation"];
            if current && test(status) { Ok(status.clone()) } else { Err(status.to_string()) }
        })
    }

    /// Waits until this revision runs alone, on this many workers.
    #[track_caller]
    pub fn await_running(&self, revision: u32, workers: usize) -> Vec<Pod> {
        self.await_status(&format!("revision {revision} to run on {workers} workers"), |status| {
            status["phase"] == "Running" && status["revision"] == revision && status["readyReplicas"] == workers
        });
        self.await_pods(workers)
    }

    /// Waits until a condition has this truth, and a message with all of the phrases.
    #[track_caller]
    pub fn await_condition(&self, kind: &str, truth: bool, phrases: &[&str]) -> Value {
        let truth = if truth { "True" } else { "False" };
        self.await_status(&format!("{kind} to be {truth}, with {phrases:?}"), |status| {
            let mut conditions = status["conditions"].as_array().into_iter().flatten();
            conditions.any(|it| it["type"] == kind && it["status"] == truth && has_all(&it["message"], phrases))
        })
    }

    /// Waits for an event about the pipeline whose message has all of the phrases.
    #[track_caller]
    pub fn await_event(&self, phrases: &[&str]) {
        poll(&format!("an event with {phrases:?}"), || {
            let events = self.list("events").into_iter().filter(|it| it["involvedObject"]["kind"] == "StreamPipeline");
            let messages: Vec<_> = events.map(|event| event["message"].clone()).collect();
            if messages.iter().any(|message| has_all(message, phrases)) { Ok(()) } else { Err(messages) }
        });
    }
}

/// Waits like [`wait_for`], but asks less often: the API server shares its cores with the workers.
#[track_caller]
fn poll<T, E: std::fmt::Debug>(what: &str, mut attempt: impl FnMut() -> Result<T, E>) -> T {
    wait_for(what, || attempt().inspect_err(|_| std::thread::sleep(std::time::Duration::from_millis(120))))
}

fn has_all(message: &Value, phrases: &[&str]) -> bool {
    phrases.iter().all(|phrase| message.as_str().is_some_and(|message| message.contains(phrase)))
}

impl Drop for Deployed {
    fn drop(&mut self) {
        let run = |namespace: &str, arguments: &str| {
            Process::spawn(tool("kubectl").args(["-n", namespace]).args(arguments.split(' '))).wait().stdout
        };
        if std::thread::panicking() {
            eprintln!("{}", run(&self.namespace, "get sp,pods -o wide"));
            eprintln!("{}", run(&self.namespace, "events"));
            eprintln!("{}", run(&self.namespace, "logs --prefix --tail 25 -l lockstep.dev/pipeline"));
            let operator = run(OPERATOR_NAMESPACE, "logs --tail 1000 -l app.kubernetes.io/name=lockstep-operator");
            operator.lines().filter(|line| line.contains(&self.namespace)).for_each(|line| eprintln!("{line}"));
        }
        run(&self.namespace, &format!("delete namespace {} --wait=false", self.namespace));
    }
}
