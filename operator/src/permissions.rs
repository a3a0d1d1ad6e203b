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
        if !self.custom_image
            && let Some(field) = foreign_code_field(spec)
        {
            return Err(not_allowed(field, "customImage"));
        }
        if !self.service_account && spec.workers.service_account_name.is_some() {
            return Err(not_allowed("spec.workers.serviceAccountName", "serviceAccount"));
        }
        if !self.ambient_credentials {
            let stores = json!({"tables": spec.tables, "functions": spec.functions, "outputs": spec.outputs});
            if let Some(path) = ambient_field(&stores) {
                return Err(not_allowed(format!("spec{path}"), "ambientCredentials"));
            }
        }
        Ok(())
    }
}

fn not_allowed(field: impl Into<String>, chart_value: &str) -> SpecError {
    let cause =
        format!("this cluster does not allow it; remove it, or have the chart's allow.{chart_value} set to true");
    SpecError::new(field, cause)
}

/// The first field that makes a worker run other code than the worker image's. A preloaded library,  or a volume
/// over the worker's own files, is as good as an image.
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
    if workers.image.is_some() {
        return Some("spec.workers.image".to_owned());
    }
    if let Some(index) = workers.env.iter().position(|variable| loads(&variable.name)) {
        return Some(format!("spec.workers.env[{index}]"));
    }
    let index = workers.volume_claims.iter().position(|claim| covers_code(&claim.mount_path))?;
    Some(format!("spec.workers.volumeClaims[{index}].mountPath"))
}

/// The path of the first `ambientCredentials: true`. It searches JSON, so that a new kind of store cannot be overlooked.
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
