//! What the administrator lets the authors of pipelines use.

use std::path::{Component, Path};

use lockstep_crds::{SpecError, StreamPipelineSpec};
use serde_json::{Value, json};

/// The starts of the names of variables that make a process load code.
const LOADER_VARIABLES: [&str; 4] = ["LD_", "OPENSSL_", "GCONV_", "SASL_"];
/// The top-level folders that a process loads code from.
const CODE_FOLDERS: [&str; 6] = ["bin", "etc", "lib", "lib64", "sbin", "usr"];

/// Each is refused unless it is set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::Args)]
pub struct Permissions {
    /// Let a pipeline run other code than the worker image's.
    #[arg(long = "allow-custom-image")]
    pub custom_image: bool,
    /// Let a pipeline name the service account of its workers.
    #[arg(long = "allow-service-account")]
    pub service_account: bool,
    /// Let a pipeline use the cloud credentials of its pod or node.
    #[arg(long = "allow-ambient-credentials")]
    pub ambient_credentials: bool,
}

impl Permissions {
    /// Refuses a spec that asks for more.
    pub fn check(self, spec: &StreamPipelineSpec) -> Result<(), SpecError> {
        let account = || spec.workers.service_account_name.as_ref().map(|_| "spec.workers.serviceAccountName".into());
        let ambient = || {
            let stores = json!({"tables": spec.tables, "functions": spec.functions, "outputs": spec.outputs});
            ambient_field(&stores).map(|path| format!("spec{path}"))
        };
        require(self.custom_image, "customImage", || foreign_code_field(spec))?;
        require(self.service_account, "serviceAccount", account)?;
        require(self.ambient_credentials, "ambientCredentials", ambient)
    }
}

fn require(is_allowed: bool, value: &str, asking_field: impl Fn() -> Option<String>) -> Result<(), SpecError> {
    let cause = || format!("this cluster does not allow it; remove it, or have the chart's allow.{value} set to true");
    (!is_allowed).then(asking_field).flatten().map_or(Ok(()), |field| Err(SpecError::new(field, cause())))
}

/// A preloaded library, or a volume over the worker's own files, is as good as an image.
fn foreign_code_field(spec: &StreamPipelineSpec) -> Option<String> {
    let workers = &spec.workers;
    let loads = |name: &str| LOADER_VARIABLES.iter().any(|start| name.starts_with(start));
    let covers_code = |path: &str| {
        let parts: Vec<_> = Path::new(path)
            .components()
            .filter(|part| !matches!(part, Component::RootDir | Component::CurDir))
            .collect();
        parts.contains(&Component::ParentDir)
            || parts.first().is_none_or(|top| CODE_FOLDERS.iter().any(|folder| top.as_os_str() == *folder))
    };
    let variable = workers.env.iter().position(|variable| loads(&variable.name));
    let mount = workers.volume_claims.iter().position(|claim| covers_code(&claim.mount_path));
    (workers.image.as_ref().map(|_| "spec.workers.image".to_owned()))
        .or(variable.map(|index| format!("spec.workers.env[{index}]")))
        .or(mount.map(|index| format!("spec.workers.volumeClaims[{index}].mountPath")))
}

/// Searches the spec as JSON, so that a new kind of store cannot be overlooked.
fn ambient_field(value: &Value) -> Option<String> {
    match value {
        Value::Object(fields) if fields.get("ambientCredentials") == Some(&Value::Bool(true)) => {
            Some(".ambientCredentials".to_owned())
        }
        Value::Object(fields) => {
            fields.iter().find_map(|(name, field)| Some(format!(".{name}{}", ambient_field(field)?)))
        }
        Value::Array(items) => {
            (0..).zip(items).find_map(|(index, item)| Some(format!("[{index}]{}", ambient_field(item)?)))
        }
        _ => None,
    }
}
